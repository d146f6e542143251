"""How a plan's fleet answers each move: the [model] table. With it, a plan can be steered or stopped gently."""

from typing import Self

from pydantic import Field, model_validator

from safepulse.scenario.command import Command
from safepulse.scenario.table import Count, Number, Table

Counts = tuple[Count, ...]


class StoredMove(Table):
    """Each list has one entry for each time at which the move was measured."""

    command: Command | None = None  # none for the end of a hold
    source: Count = Field(ge=0)
    destination: Count = Field(ge=0)
    wear: Number
    at_s: Counts = Field(min_length=1)
    ready_s: Counts
    home_s: Counts
    change: tuple[Counts, ...]  # between the model's `after_s`


class Model(Table):
    """Times count from the goal's first point, and powers are whole numbers of `unit_kw`."""

    unit_kw: Number = Field(gt=0)
    chance_kw: Number = Field(ge=0)
    events_per_day: Count = Field(ge=0)
    tracked_until_s: Count
    prepared: Count | None = None
    time_s: Counts = Field(min_length=2)
    baseline: Counts  # between those times
    held: tuple[Counts, ...]  # likewise, for each level
    after_s: Counts = Field(min_length=2)
    moves: tuple[StoredMove, ...] = Field(alias="move")

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        is_whole = {len(values) for values in (self.baseline, *self.held)} == {len(self.time_s) - 1}
        is_whole &= all(list(times) == sorted(set(times)) for times in (self.time_s, self.after_s))
        for move in self.moves:
            is_whole &= max(move.source, move.destination) < len(self.held)
            is_whole &= len(move.at_s) == len(move.ready_s) == len(move.home_s) == len(move.change)
            is_whole &= len({len(values) for values in move.change}) == 1
            is_whole &= all(0 < len(values) < len(self.after_s) for values in move.change)
        reached = {move.destination for move in self.moves if move.command and move.source == 0}
        if not is_whole or not reached >= set(range(1, len(self.held))):
            raise ValueError("is damaged; make the plan again, or remove the table")
        return self
