"""Feeders whose events have a known truth, and how `delivered` and ten-in-ten do on them."""

import csv
import io
import zipfile
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np

import safepulse
from safepulse.estimation.delivery import estimate_delivery
from safepulse.estimation.metered import Metered
from safepulse.tables.dates import DAY_S, day_s, spell
from safepulse_device.errors import InputError

HOUR_S, ROW_S = 3600, 900


def wander(rng, time_s, memory_h):
    """Noise of deviation 1 that forgets itself in `memory_h`."""
    kept = np.exp(-(time_s[1] - time_s[0]) / HOUR_S / memory_h)
    values = [rng.normal()]
    for kick in (rng.normal(size=len(time_s) - 1) * np.sqrt(1 - kept**2)).tolist():
        values.append(kept * values[-1] + kick)
    return np.array(values)


def weather_c(rng, clock_s, mean_c):
    """Spells of days, clear and cloudy afternoons, and passing changes."""
    swing_c = (5.5 + 1.5 * wander(rng, clock_s, 24)) * np.cos(2 * np.pi * (clock_s / DAY_S - 16 / 24))
    return mean_c + 3 * wander(rng, clock_s, 72) + swing_c + 0.5 * wander(rng, clock_s, 3)


def other_load(rng, clock_s):
    """About 1: mornings, evenings and weekends, with slow and quick noise."""
    hour, is_weekend = clock_s % DAY_S / HOUR_S, (clock_s // DAY_S - 1) % 7 >= 5
    shape = 0.8 + 0.25 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.45 * np.exp(-(((hour - 19) / 3) ** 2))
    shape += rng.uniform(-0.25, 0.15) * is_weekend * np.exp(-(((hour - 14) / 5) ** 2))
    noise = 0.04 * wander(rng, clock_s, 36) + 0.02 * wander(rng, clock_s, 2)
    return shape * (1 + noise + 0.01 * rng.normal(size=len(clock_s)))


@dataclass
class Feeder:
    """Its record ends with the event's day, as it does on the morning after."""

    clock_s: np.ndarray
    power_kw: np.ndarray
    outdoor_c: np.ndarray  # as a station some way off has it
    events: list  # spans; the last is the one to judge
    truth_kw: float

    def estimate(self, with_weather=True):
        meter = Metered(self.clock_s, ROW_S, self.power_kw, self.outdoor_c if with_weather else None)
        return estimate_delivery(meter, self.events[-1], self.events[:-1])

    def write(self, path):
        rows = zip(map(spell, self.clock_s), self.power_kw, self.outdoor_c, strict=True)
        lines = (f"{time},{power_kw:.2f},{outdoor_c:.1f}\n" for time, power_kw, outdoor_c in rows)
        path.write_text("time,power_kw,outdoor_c\n" + "".join(lines))

    @property
    def event_text(self):
        return " to ".join(map(spell, self.events[-1]))


def feeder(seed, fleet, days=30):
    """An event falls on the hardest day of the last week, and two more on the hardest days before it.

    `fleet` gives the homes' power with the events and without. A third of the feeders heat, in the morning.
    """
    rng, heats = np.random.default_rng(seed), seed % 3 == 2
    first_s = day_s(2025, 1 if heats else 6, 1 + int(rng.integers(14)))
    clock_s = first_s + np.arange(0.0, (days + 4) * DAY_S, ROW_S)
    outdoor_c = weather_c(rng, clock_s, rng.uniform(-2, 4) if heats else rng.uniform(25, 30))
    hardness = outdoor_c.reshape(days + 4, -1).mean(axis=1) * (-1 if heats else 1)
    last = days - 3 + int(hardness[-7:].argmax())
    hour, hours = rng.integers(6, 8) if heats else rng.integers(14, 18), rng.integers(2, 4)
    begins_s = (
        first_s + DAY_S * np.array([*sorted(1 + np.argsort(hardness[1:last])[-2:]), last]) + HOUR_S * hour
    )
    events = [(float(from_s), float(from_s + HOUR_S * hours)) for from_s in begins_s]
    clock_s, outdoor_c = (each[: (last + 1) * DAY_S // ROW_S] for each in (clock_s, outdoor_c))
    homes_kw, alone_kw = fleet(seed, clock_s, outdoor_c, heats, events)
    others_kw = rng.uniform(0.5, 2) * alone_kw.mean() * other_load(rng, clock_s)
    truth_kw = (alone_kw - homes_kw)[(clock_s >= events[-1][0]) & (clock_s < events[-1][1])].mean()
    return Feeder(clock_s, homes_kw + others_kw, outdoor_c + 0.7 * wander(rng, clock_s, 6), events, truth_kw)


def formula_fleet(seed, clock_s, outdoor_c, heats, events):
    """For quick tests. It sheds 30%, and takes half of that back in the next two hours."""
    lag = np.exp(-np.arange(48) / 8)
    felt_c = np.convolve(np.append(np.full(47, outdoor_c[0]), outdoor_c), lag / lag.sum(), "valid")
    alone_kw = 100 * np.maximum(18 - felt_c if heats else felt_c - 20, 0) ** 1.1
    homes_kw = alone_kw.copy()
    for from_s, until_s in events:
        during = (clock_s >= from_s) & (clock_s < until_s)
        homes_kw[during] *= 0.7
        homes_kw[(clock_s >= until_s) & (clock_s < until_s + 2 * HOUR_S)] += 0.15 * alone_kw[during].sum() / 8
    return homes_kw, alone_kw


def emulated_fleet(folder, devices):
    """Two-node houses whose bands move by 2 °C for each event. The same homes are also run with none."""

    def fleet(seed, clock_s, outdoor_c, heats, events):
        rows = (f"{spell(at_s)},{each_c:.2f}\n" for at_s, each_c in zip(clock_s, outdoor_c, strict=True))
        (path := folder / f"weather-{seed}.csv").write_text("time,outdoor_c\n" + "".join(rows))
        group = {
            "preset": "heat-pump" if heats else "air-conditioner",
            "devices": devices,
            "house": "two-node",
        }
        top = {
            "start": spell(clock_s[0]),
            "duration": f"{len(clock_s) * ROW_S}s",
            "step": "60s",
            "seed": seed,
        }
        top["fleet"] = [group | {"firmware": 2, "weather": str(path)}]
        ramp = {"protocol": "ramp", "direction": "down", "shift_c": 2, "within": "30min"}
        sent = [ramp | {"at": f"{a_s - clock_s[0]:.0f}s", "hold": f"{b_s - a_s:.0f}s"} for a_s, b_s in events]
        runs = (
            safepulse.run(safepulse.load_scenario(keys), threads=1) for keys in (top | {"command": sent}, top)
        )
        return [run.power_kw.reshape(len(clock_s), -1).mean(axis=1) for run in runs]

    return fleet


@dataclass
class Score:
    count: int
    held: int  # how often the range held the truth
    truth_kw: float  # the mean
    reach_kw: float  # the median of half the range's width
    ours_kw: np.ndarray  # the errors
    rule_kw: np.ndarray


def score(pairs):
    """Of (delivery, truth) pairs. Those that ten-in-ten cannot do are left out for both."""
    rows = [(*vars(each.delivered_kw).values(), each.ten_in_ten_kw, truth_kw) for each, truth_kw in pairs]
    value, low, high, rule, truth = np.array([row for row in rows if None not in row]).T
    held = int(np.sum((low <= truth) & (truth <= high)))
    return Score(len(truth), held, truth.mean(), np.median(high - low) / 2, value - truth, rule - truth)


def montreal_ordinary_days(folder, hours, with_weather):
    """A pretended event on each winter day that had none, for each substation, from the days before it.

    Yields the deliveries in kW a home, or None for a refusal. Metering faults are left in.
    """
    with zipfile.ZipFile(folder / "lcpr_dataset_english.csv.zip") as archive:
        rows = list(csv.DictReader(io.StringIO(archive.read(archive.namelist()[0]).decode())))
    for name in sorted({row["substation"] for row in rows}):
        own = [row for row in rows if row["substation"] == name]
        moments = [datetime.fromisoformat(row["timestamp_local"]) for row in own]
        clock_s = np.array([each.toordinal() * DAY_S + each.hour * HOUR_S for each in moments], float)
        energy_kwh, homes, outdoor_c = (
            np.array([float(row[key] or "nan") for row in own])
            for key in ("total_energy_consumed", "connected_clients", "average_outside_temperature")
        )
        busy = {each.date() for each, row in zip(moments, own, strict=True) if row["challenge_flag"] == "1"}
        for year in (2022, 2023):
            first = date(year, 12, 1)
            for day in (first + timedelta(later) for later in range((date(year + 1, 4, 1) - first).days)):
                if day in busy:
                    continue
                midnight_s = day.toordinal() * DAY_S
                past = (clock_s >= midnight_s - 60 * DAY_S) & (clock_s < midnight_s + DAY_S)
                power_kw = (energy_kwh / homes)[past]
                meter = Metered(clock_s[past], HOUR_S, power_kw, outdoor_c[past] if with_weather else None)
                try:
                    yield estimate_delivery(
                        meter, tuple(midnight_s + HOUR_S * h for h in hours), (), list(busy)
                    )
                except InputError:
                    yield None
