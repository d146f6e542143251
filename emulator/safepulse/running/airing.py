"""A stepped fleet's commands, put on the air as their times come, under the numbers that `run` gives them.

A faulty channel draws each frame's loss and delay by its number. `run` numbers commands in the order of
their starts, unless the channel says `numbered_by = "sending"`. A stepped fleet does the same for as long
as it can: until a new command starts before one that is already on the air, whose number it would take.
From then on it numbers them by sending.
"""

import bisect
import copy
import heapq
from typing import Self

import numpy as np

from safepulse.fleet import layout
from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario


class Airing:
    def __init__(self, scenario: Scenario) -> None:
        channel = scenario.channel
        self.commands = list(scenario.commands)  # a command's place is its index here
        self.numbers: dict[int, int] = {}  # by place, of those on the air
        self.table = NO_BROADCASTS
        self._is_by_start = bool(channel.loss or channel.delay_spread_s) and channel.numbered_by != "sending"
        self.gave_up_start_order = False
        self._unsent = sorted((command.sent_s, place) for place, command in enumerate(self.commands))
        self._starts = sorted((command.at_s, place) for place, command in enumerate(self.commands))
        self._last_start_s = 0  # of those on the air
        self.orders_agree = True  # whether each of those has the number that the order of sending gives it

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.commands, twin.numbers = self.commands.copy(), self.numbers.copy()
        twin._unsent, twin._starts = self._unsent.copy(), self._starts.copy()
        return twin

    def add(self, command: Command) -> int:
        """Returns its place."""
        if self._is_by_start and command.at_s < self._last_start_s:
            self._is_by_start, self.gave_up_start_order = False, True
        place = len(self.commands)
        self.commands.append(command)
        heapq.heappush(self._unsent, (command.sent_s, place))
        bisect.insort(self._starts, (command.at_s, place))
        return place

    def air(self, before_s: int) -> layout.Table:
        """The table, grown by the commands that are sent before that time."""
        rows: list[layout.Table] = []
        length = len(self.table)
        while self._unsent and self._unsent[0][0] < before_s:
            place = heapq.heappop(self._unsent)[1]
            command, row_number = self.commands[place], length + len(rows)
            number = (
                bisect.bisect_left(self._starts, (command.at_s, place)) if self._is_by_start else row_number
            )
            self.orders_agree &= number == row_number
            self._last_start_s = max(self._last_start_s, command.at_s)
            rows.append(broadcast_table([command]))
            rows[-1][0, layout.NUMBER] = self.numbers[place] = number
        if rows:
            # Outcomes are counted by number, in a table as long as this one. Rows of zeros address nobody.
            lacking = max(int(row[0, layout.NUMBER]) for row in rows) + 1 - length - len(rows)
            spare = np.zeros((max(lacking, 0), layout.BROADCAST_FIELDS), np.int32)
            self.table = np.concatenate([self.table, *rows, spare])
        return self.table
