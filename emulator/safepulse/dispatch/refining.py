"""A draft goes out at once, and is tried on a sample of the fleet meanwhile. The next learns from that."""

from concurrent.futures import Future

import numpy as np

from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.records import Kind
from safepulse.dispatch.revising import Lesson, Revision
from safepulse.planning.moves import Curve
from safepulse.results.metrics import Floats

_MOST_TRIALS = 2  # for each change
_CLOSE_ENOUGH = 0.01  # of a draft's height, RMS


class Refiner:
    def __init__(self) -> None:
        self.lesson, self._trials_left = Lesson(), _MOST_TRIALS
        self._trial: tuple[Revision, Future[Floats]] | None = None

    def begin_again(self) -> None:
        self._trials_left = _MOST_TRIALS

    def try_out(self, forecaster: Forecaster | None, revision: Revision) -> None:
        self._trial, play, ledger = None, revision.play, revision.ledger
        if forecaster and revision.window and revision.draft and self._trials_left:
            singles = [f.command_in(play) for f in ledger.frames if f.kind is Kind.SINGLE and not f.is_cancel]
            job = forecaster.try_out(revision.window, revision.draft.line, ledger.own(play), singles)
            self._trial, self._trials_left = (revision, job), self._trials_left - 1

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
