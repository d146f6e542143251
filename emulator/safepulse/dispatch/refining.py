"""A draft goes out at once, and is tried on a sample of the fleet meanwhile. The next learns from that."""

from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from safepulse.dispatch.forecaster import Forecaster, Window
from safepulse.dispatch.records import Kind
from safepulse.dispatch.revising import Lesson, Revision
from safepulse.planning.moves import Curve
from safepulse.planning.redraft import FINE_S
from safepulse.results.metrics import Floats

_MOST_TRIALS = 2  # for each change
_CLOSE_ENOUGH = 0.01  # of a draft's height, RMS


class Refiner:
    def __init__(self) -> None:
        self.lesson, self._trials_left = Lesson(), _MOST_TRIALS
        self._trial: tuple[Revision, Future[Floats]] | None = None
        self._window: Window | None = None  # of the play's last draft

    def begin_again(self) -> None:
        self._trials_left = _MOST_TRIALS

    def try_out(self, forecaster: Forecaster | None, revision: Revision) -> None:
        """A wind-down too. It cuts shifts short, which a sum gets wrong, and an event may yet follow it."""
        self._trial, play, ledger = None, revision.play, revision.ledger
        self._window = revision.window or self._window
        if not (forecaster and self._window and (draft := revision.draft) and self._trials_left):
            return
        if not revision.window:
            soon = slice(0, int(np.searchsorted(draft.line.bounds_s, draft.line.bounds_s[0] + FINE_S)))
            draft = replace(draft, line=replace(draft.line, tracked=soon))
        singles = [f.command_in(play) for f in ledger.frames if f.kind is Kind.SINGLE and not f.is_cancel]
        job = forecaster.try_out(self._window, draft.line, ledger.own(play), singles)
        self._trial, self._trials_left = (replace(revision, draft=draft), job), self._trials_left - 1

    def has_learnt(self) -> bool:
        """Whether a trial has just shown something new. One that fails leaves the draft as it is."""
        if not (self._trial and self._trial[1].done()):
            return False
        (revision, job), self._trial = self._trial, None
        if job.exception() or not (draft := revision.draft):
            return False
        bounds_unix_s = revision.play.zero_unix_s + draft.line.bounds_s / revision.play.speed
        if known := self.lesson.more_kw:
            news_kw = (job.result() - known.means_kw(bounds_unix_s))[draft.line.tracked]
            if np.sqrt(np.mean(news_kw**2)) <= _CLOSE_ENOUGH * draft.height_kw:
                return False
        self.lesson = Lesson(more_kw=Curve(bounds_unix_s, job.result()))
        return True
