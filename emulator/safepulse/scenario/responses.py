"""How a plan's fleet answers each move: the [model] table. With it, it can be steered or stopped gently."""

from typing import Self

from pydantic import Field, model_validator

from safepulse.scenario.command import Command
from safepulse.units.keys import Count, Number, Table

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


class StoredMenu(Table):
    held: tuple[Counts, ...]  # for each level, between the model's `time_s`
    moves: tuple[StoredMove, ...] = Field(alias="move")


class Model(Table):
    """Times count from the goal's first point, and powers are whole numbers of `unit_kw`."""

    unit_kw: Number = Field(gt=0)
    chance_kw: Number = Field(ge=0)
    events_per_day: Count = Field(ge=0)
    tracked_until_s: Count
    prepared: Count | None = None
    time_s: Counts = Field(min_length=2)
    baseline: Counts  # between those times
    after_s: Counts = Field(min_length=2)
    menus: tuple[StoredMenu, ...] = Field(alias="menu", min_length=1)  # the fleet's own, then any rivals'

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        is_whole = all(list(times) == sorted(set(times)) for times in (self.time_s, self.after_s))
        is_whole &= len({(len(menu.held), len(menu.moves)) for menu in self.menus}) == 1
        for menu in self.menus:
            is_whole &= {len(values) for values in (self.baseline, *menu.held)} == {len(self.time_s) - 1}
            left = {move.source for move in menu.moves if not move.command}
            is_whole &= left == set(range(1, len(menu.held)))
            for move in menu.moves:
                is_whole &= max(move.source, move.destination) < len(menu.held)
                is_whole &= len(move.at_s) == len(move.ready_s) == len(move.home_s) == len(move.change)
                is_whole &= all(0 < len(values) < len(self.after_s) for values in move.change)
        if not is_whole:
            raise ValueError("is damaged; make the plan again, or remove the table")
        return self
