"""Hot-water draws. A tank is fully mixed, and takes each draw at one instant."""

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.houses import Floats
from safepulse.fleet.layout import Record
from safepulse.fleet.noise import DRAW_GAP, DRAW_SIZE, Draws, chance
from safepulse.scenario.group import Group

WATER_KWH_PER_L_C = 4.186 / 3600
_QUANTILES = 4096
# Columns of a table of draws: the seconds from this draw to the next, and its size
GAP_S, LITRES = range(2)


def take_draws(block: Record, lane: int, shared: Record, table: Floats, now_s: int) -> None:
    """In the kernel. A schedule is read row by row; random draws pick their rows by chance."""
    while block["draw_s"][lane] <= now_s:
        number = int(block["draw_number"][lane])
        gap_row = size_row = number % len(table)
        if shared["draws_are_random"]:
            key = int(block["chance_key"][lane])
            gap_row = int(chance(key, DRAW_GAP, number) * len(table))
            size_row = int(chance(key, DRAW_SIZE, number) * len(table))
        # exp(-x) as a ratio, which both engines round alike. It is within 0.001 for up to half a tank.
        tanks = table[size_row, LITRES] / np.float64(block["tank_l"][lane])
        kept = 1 / (1 + tanks * (1 + tanks * (1 / 2 + tanks * (1 / 6 + tanks / 24))))
        drop_c = np.float32((np.float64(block["temp_c"][lane]) - shared["mains_c"]) * (1 - kept))
        block["temp_c"][lane] -= drop_c
        block["sensed_c"][lane] -= drop_c
        block["draw_number"][lane] = number + 1
        block["draw_s"][lane] += int(table[gap_row, GAP_S])


def plan_draws(
    group: Group, draws: Draws, now_s: int, schedule_offset_s: int
) -> tuple[Floats, NDArray[np.int64], NDArray[np.int64]]:
    """The group's table of draws, and the time and number of each tank's first."""
    if schedule := group.draw_data:
        times_s, period_s = schedule.time_s, schedule.period_s
        table = np.column_stack([np.diff(times_s, append=times_s[0] + period_s), schedule.litres]).astype(
            float
        )
        own_offset_s = np.rint((draws.uniform("draws") - 0.5) * group.draw_spread_s).astype(np.int64)
        clock_s = (now_s + schedule_offset_s + own_offset_s) % period_s
        first = np.searchsorted(times_s, clock_s) % len(times_s)
        return table, now_s + (times_s[first] - clock_s) % period_s, first
    per_day = group.draws_per_day or 1
    exponential = -np.log1p(-(np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    exponential /= exponential.mean()
    gaps_s, litres = (
        np.rint(exponential * 86_400 / per_day),
        exponential * (group.draw_l_per_day or 0) / per_day,
    )
    first_s = now_s + (draws.exponential("draws") * 86_400 / per_day).astype(np.int64)
    return np.column_stack([gaps_s, litres]), first_s, np.zeros(draws.count, np.int64)
