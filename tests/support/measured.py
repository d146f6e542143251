"""Fitted houses against measured ones, each beside a regression on the outdoor temperature."""

import csv
import io
import zipfile
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from safepulse.estimation.house import estimate_from_log
from safepulse.scenario.group import Group
from safepulse.tables.dates import DAY_S, day_s
from safepulse.tables.log import Log, read_log
from safepulse.tables.source import Source

# The mode, the first day, and the day after the last
SEASONS = {
    "May to July": ("cool", day_s(2016, 5, 1), day_s(2016, 8, 1)),
    "January to March": ("heat", day_s(2016, 1, 19), day_s(2016, 4, 1)),
}
_BASEBOARDS = {"preset": "heat-pump", "devices": 1, "cop": 1, "spread": 0, "setpoint_spread_c": 0}
_MOST_KW_A_HOME = 30  # more is a metering fault


def read_home(folder):
    meter = Source(file=folder / "meter.csv.gz", column="hvac", unit="W")
    return read_log(Source(file=folder / "thermostat.csv.gz"), meter)


def temperatures_alone(log):
    return replace(log, running={}, power_kw=None)


def scatter_and_bias(predicted, measured):
    """CV(RMSE), and the mean error over the mean."""
    errors = (predicted - measured) / measured.mean()
    return np.sqrt(np.mean(errors**2)), errors.mean()


def home_errors(log, season, parity):
    """Fits on the season's alternate weeks. Gives the number of other days, and the errors on them."""
    mode, first_s, last_s = SEASONS[season]
    is_in_season = (log.clock_s >= first_s) & (log.clock_s < last_s)
    days = ((log.clock_s - first_s) // DAY_S).astype(int)
    fit = estimate_from_log(log.only(is_in_season & (days // 7 % 2 == parity)), mode)
    power_kw, running = fit.predict(temperatures_alone(log.only(is_in_season)))

    ran = log.running["cool"] if mode == "cool" else np.maximum(log.running["heat"], log.running["backup"])
    is_known = is_in_season & np.isfinite(log.power_kw + ran + power_kw)
    counts = np.bincount(days[is_known])
    whole = np.flatnonzero(counts >= 0.9 * DAY_S / log.step_s)
    is_fitted = whole // 7 % 2 == parity

    def daily(values):
        return np.bincount(days[is_known], values[is_known])[whole] / counts[whole]

    errors, columns = {}, np.column_stack([np.ones(len(whole)), daily(log.outdoor_c), daily(log.indoor_c)])
    for name, measured, predicted in (("energy", log.power_kw, power_kw), ("running time", ran, running)):
        measured = daily(measured)
        models = {"house": daily(predicted)}
        for model, inputs in (("line, outdoor", columns[:, :2]), ("line, both", columns)):
            models[model] = (inputs @ np.linalg.lstsq(inputs[is_fitted], measured[is_fitted])[0]).clip(0)
        for model, values in models.items():
            errors[f"{name}: {model}"] = scatter_and_bias(values[~is_fitted], measured[~is_fitted])
    return int((~is_fitted).sum()), errors


@dataclass
class Events:
    periods: dict  # which hours belong to each
    changes_kw: dict  # a home's, in each hour: as measured, and then by each model


def _hourly(rows):
    """The columns on an unbroken run of hours."""
    hours = (
        np.array(
            [
                round((datetime.fromisoformat(row["timestamp_local"]) - datetime.min).total_seconds())
                for row in rows
            ]
        )
        // 3600
    )

    def column(name):
        values = np.full(np.ptp(hours) + 1, np.nan)
        values[hours - hours.min()] = [float(row[name] or "nan") for row in rows]
        return values

    return np.arange(hours.min(), hours.max() + 1), column


def _substation_events(name, rows):
    hours, column = _hourly(rows)
    power_kw = column("total_energy_consumed") / column("connected_clients")
    power_kw[power_kw > _MOST_KW_A_HOME] = np.nan
    indoor_c, outdoor_c = column("average_inside_temperature"), column("average_outside_temperature")
    is_event = column("challenge_flag") == 1
    is_whole = np.isfinite(power_kw + indoor_c + outdoor_c)
    is_ordinary = is_whole & ~np.isin(hours // 24, hours[is_event] // 24)

    # What an ordinary day would have been: for each hour of the day, a line in the outdoor temperature.
    def usual(values):
        found = np.zeros(len(hours))
        for hour in range(24):
            own = hours % 24 == hour
            line = np.polyfit(outdoor_c[own & is_ordinary], values[own & is_ordinary], 1)
            found[own] = np.polyval(line, outdoor_c[own])
        return found

    def log_of(means_c):  # a log has the temperature at each hour's start, and these are the hour's means
        return Log(name, 3600.0 * hours, 3600, (means_c + np.roll(means_c, 1)) / 2, outdoor_c, {}, power_kw)

    fit = estimate_from_log(log_of(indoor_c).only(is_ordinary), like=Group.checked(_BASEBOARDS, name))
    changes_kw = {"measured": power_kw - usual(power_kw)}
    for model, values_c in (("indoor", indoor_c), ("set point", column("average_temperature_setpoint"))):
        event_kw, usual_kw = (
            fit.predict(temperatures_alone(log_of(each_c)))[0] for each_c in (values_c, usual(values_c))
        )
        changes_kw[f"house, from {model}"] = event_kw - usual_kw
    changes_kw["regression"] = np.zeros(len(hours))  # the weather does not know of an event

    def near(way):
        return ~is_event & (np.roll(is_event, way) | np.roll(is_event, 2 * way))

    is_known = is_whole & np.isfinite(sum(changes_kw.values()))
    periods = {"2 h before": near(-1), "event": is_event, "2 h after": near(1)}
    return Events({period: own & is_known for period, own in periods.items()}, changes_kw)


def montreal_events(folder):
    """By winter: each substation's mean home is fitted on the ordinary days, and tried on the event days.

    The winters are kept apart because the energy for each home halves between them, in the same weather.
    """
    with zipfile.ZipFile(folder / "lcpr_dataset_english.csv.zip") as archive:
        rows = list(csv.DictReader(io.StringIO(archive.read(archive.namelist()[0]).decode())))
    found = {}
    for year in (2022, 2023):
        winter = [row for row in rows if f"{year}-12" <= row["date"] < f"{year + 1}-04"]
        names = sorted({row["substation"] for row in winter})
        found[f"{year}–{year - 1999}"] = [
            _substation_events(name, [row for row in winter if row["substation"] == name]) for name in names
        ]
    return found
