"""`safepulse.estimate`."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from safepulse.api.arguments import (
    File,
    Notes,
    Say,
    ScenarioLike,
    TableKeys,
    TableLike,
    check_between,
    files_among,
    scenario_of,
    source_of,
)
from safepulse.estimation import files
from safepulse.estimation.feeder import estimate_from_feeder
from safepulse.estimation.fleet_model import Estimate, Figure, check_template
from safepulse.estimation.house import as_scenario, estimate_from_log
from safepulse.estimation.ranges import find_ranges
from safepulse.estimation.volunteers import estimate_from_volunteers
from safepulse.fleet.workers import Progress, Workers
from safepulse.scenario import spelling
from safepulse.scenario.command import Command
from safepulse.scenario.files import load_plan
from safepulse.scenario.model import Plan, Scenario
from safepulse.tables.log import read_log
from safepulse.tables.series import read_power, read_switching
from safepulse_device.errors import InputError

_ROUTES = "give --probe PLAN for a feeder's record, or --share 5% for volunteers' records"
_TEMPLATE = {"duration": "6h", "fleet": [{"preset": "paper", "devices": 10_000}]}


@dataclass(frozen=True, eq=False)
class EstimateResult:
    """What `estimate` returns: a fleet estimated from a feeder or from volunteers, or houses fitted to logs.

    `devices`, `duty` and `cycle_s` each have a `value` and a `deviation`, which is one standard deviation.
    All three are None if the records were thermostats' logs.

    Attributes:
        devices: how many devices the fleet has.
        duty: the share of the time that a device runs, from 0 to 1.
        cycle_s: the length of a device's cycle, in seconds.
        houses: for each log, the fitted keys of a `[[fleet]]` group, such as `resistance_c_per_kw` in °C/kW.
        ranges: for each log, the least and the most that each of those keys may be, unless it was assumed.
            Each pair has its key's unit, such as °C/kW.
        warnings: a sentence for each log that cannot pin down some of its keys.
        assumptions: what the records could not show, as sentences.
        notes: how each record was read.
    """

    devices: Figure | None
    duty: Figure | None
    cycle_s: Figure | None
    houses: tuple[dict[str, float], ...]
    ranges: tuple[dict[str, tuple[float, float]], ...] = field(repr=False)
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    # The rest is internal.
    found: Estimate | list[files.House] = field(repr=False)
    inputs: tuple[Path, ...] = field(repr=False)

    @property
    def scenario(self) -> Scenario:
        """The estimated fleet, ready for `run` or `plan`. From logs, it has a group for each house."""
        found = self.found
        return found.scenario if isinstance(found, Estimate) else as_scenario([each.fit for each in found])

    def save(self, out: File) -> None:
        """Write the scenario, as `safepulse estimate` does.

        Args:
            out: the file to write. For logs, a name that ends in .csv gives a device table. An earlier
                estimate is replaced, but a scenario or device table of your own is not.
        """
        with spelling.errors_with_keywords(spelling.ESTIMATING):
            files.check_file(Path(out), bool(self.houses), *self.inputs)
            files.save(self.found, Path(out))


def estimate(
    *records: TableLike,
    probe: File | Scenario | Sequence[Mapping[str, Any] | Command] | None = None,
    share: str | float | None = None,
    device_kw: float | None = None,
    like: ScenarioLike | None = None,
    mode: str | None = None,
    meter: TableLike = None,
    meter_column: str | None = None,
    meter_unit: str | None = None,
    indoor_column: str | None = None,
    outdoor_column: str | None = None,
    weather: TableLike = None,
    weather_unit: str | None = None,
    table: TableKeys = None,
    threads: int | None = None,
    progress: Progress | None = None,
    on_note: Say | None = None,
) -> EstimateResult:
    """Estimate a fleet's size, duty and cycle time, or fit houses to their thermostats' logs.

    With `probe`, the record is a feeder's power. With `share`, it is volunteers' on/off states. With
    neither, each record is a thermostat's log. Returns an `EstimateResult`.

    Args:
        *records: files or pandas DataFrames. A feeder's may also be a Series in kW, or a pair (time_s, kW).
        probe: the commands that were sent, timed on the record's clock: a plan's file, a Scenario that
            holds them, or a list of dictionaries of `[[command]]` keys.
        share: the share of the fleet that the volunteers are, such as "5%" or 0.05.
        device_kw: what one running device draws, in kW, where the record does not show it.
        like: a scenario of one group, from which to take what the records cannot show, such as the band's
            width. The default is a preset.
        mode: whether to fit "cool" or "heat", in a log that has both.
        meter: the equipment's power: a file, or a Series in kW. For several logs, a list with one each.
        meter_column: the heading of the meter's column.
        meter_unit: the unit of the meter's column, such as "W" or "kWh".
        indoor_column: the heading of a log's indoor temperature.
        outdoor_column: the heading of a log's outdoor temperature, or of the weather's.
        weather: the outdoor temperature on the logs' dates, in place of their own: a file or a DataFrame.
        weather_unit: the unit of the weather's temperatures, such as "F".
        table: options for reading the records' tables, such as `{"column": "Feeder 7", "unit": "MW"}`.
        threads: how many threads to use. The default is one for each core.
        progress: a function that is called with the share of the work that is done, from 0 to 1.
        on_note: a function that is called with each of the result's `notes` as soon as it is known.

    Raises:
        InputError: for an argument that cannot be used, or records that show too little.
    """
    if len(records) == 1 and isinstance(records[0], list) and all(map(_is_whole_table, records[0])):
        records = tuple(records[0])
    meters, notes = meter if isinstance(meter, list) else [meter] * (meter is not None), Notes(on_note)
    inputs = files_among(*records, *meters, weather, probe, like)
    with spelling.errors_with_keywords(spelling.ESTIMATING):
        if not records:
            raise InputError("estimate needs a record: a feeder's, volunteers', or a thermostat's log")
        if probe is not None and share is not None:
            raise InputError(f"{_ROUTES}, not both")
        are_logs = probe is None and share is None
        has_weather = weather is not None
        if not are_logs and (
            len(records) > 1 or meters or mode or indoor_column or outdoor_column or has_weather
        ):
            raise InputError(
                "--probe and --share take one record, and none of the flags for a thermostat's log"
            )
        if (meters or meter_column or meter_unit) and len(meters) != len(records):
            raise InputError("give --meter once for each log, in the same order")
        if weather_unit and not has_weather:
            raise InputError("--weather-unit is for the file that you give with --weather")
        if device_kw is not None:
            check_between("device_kw", device_kw, 0.01, 1000)
        template = None if like is None else scenario_of(like, "`like`")
        if are_logs:
            order = (table or {}).get("date_order")
            meter_keys = _given(column=meter_column, unit=meter_unit, date_order=order)
            weather_keys = _given(column=outdoor_column, unit=weather_unit, date_order=order)
            logs = _Logs(table, meter_keys, indoor_column, outdoor_column, weather, weather_keys)
            fitted = logs.fit(records, meters, mode and mode.lower(), device_kw, template, notes, progress)
            return EstimateResult(
                devices=None,
                duty=None,
                cycle_s=None,
                houses=tuple(each.fit.keys for each in fitted),
                ranges=tuple({key: (r.least, r.most) for key, r in each.ranges.items()} for each in fitted),
                warnings=files.judge(fitted).passed,
                assumptions=tuple(
                    f"{e.fit.group.name}: {line}" for e in fitted for line in e.fit.assumptions
                ),
                notes=tuple(notes),
                found=fitted,
                inputs=inputs,
            )
        check_template(template := template or scenario_of(_TEMPLATE))
        with (
            source_of(records[0], "record", table, "power", "kW") as source,
            Workers(threads, progress) as workers,
        ):
            if probe is not None:
                commands, power = _commands_of(probe), read_power(source)
                notes.add(power.note)
                found = estimate_from_feeder(
                    power.time_s, power.values, commands, device_kw, template, workers
                )
            else:
                sampled, states = _share(str(share)), read_switching(source)
                notes.add(states.note)
                if states.on_kw and not device_kw:
                    device_kw = sum(states.on_kw.values()) / len(states.on_kw)
                found = estimate_from_volunteers(states.devices, sampled, device_kw, template, workers)
    assumed = spelling.all_with_keywords(found.assumptions, spelling.ESTIMATING)
    figures = found.devices, found.duty, found.cycle_s
    return EstimateResult(*figures, (), (), (), assumed, tuple(notes), found, inputs)


def _given(**options: Any) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value}


@dataclass(frozen=True)
class _Logs:
    """How thermostats' logs and their meters are to be read."""

    table: TableKeys
    meter_table: TableKeys
    indoor_column: str | None
    outdoor_column: str | None
    weather: TableLike
    weather_table: TableKeys

    def fit(
        self,
        records: Sequence[TableLike],
        meters: Sequence[TableLike],
        mode: str | None,
        device_kw: float | None,
        like: Scenario | None,
        notes: Notes,
        progress: Progress | None,
    ) -> list[files.House]:
        group, *others = like.groups if like else [None]
        if others or (group and group.has_draws):
            raise InputError("--like: needs a scenario of one group of houses")
        fits = []
        for at, record in enumerate(records):
            try:
                with (
                    source_of(record, f"log {at + 1}", self.table, "power") as source,
                    source_of(meters[at], f"meter {at + 1}", self.meter_table, "power", "kW")
                    if meters
                    else nullcontext() as metered,
                    nullcontext()
                    if self.weather is None
                    else source_of(self.weather, "weather", self.weather_table, "outdoor", "C") as weather,
                ):
                    log = read_log(source, metered, self.indoor_column, self.outdoor_column, weather)
                notes.add(log.note)
                fit = estimate_from_log(log, mode, device_kw, group)
                fits.append(files.House(fit, find_ranges(fit, log, device_kw, group)))
            except InputError as error:
                hint = f". If it is no thermostat's log, {_ROUTES}" * (" temperature among" in str(error))
                raise InputError(f"{error}{hint}") from None
            if progress:
                progress((at + 1) / len(records))
        return fits


def _is_whole_table(item: object) -> bool:
    return isinstance(item, str | os.PathLike | Mapping) or hasattr(item, "columns")


def _commands_of(probe: File | Scenario | Sequence[Mapping[str, Any] | Command]) -> Sequence[Command]:
    if isinstance(probe, Scenario):
        return probe.commands
    if isinstance(probe, str | os.PathLike):
        return load_plan(Path(probe)).commands
    return Plan.checked({"command": [probe] if isinstance(probe, Mapping) else probe}, "`probe`").commands


def _share(text: str) -> float:
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = 0
    if not 0 < share <= 1:
        raise InputError(f"--share: {text!r} is not a share of the fleet; write it like 5% or 0.05")
    return share
