"""A group of like devices: one [[fleet]] table."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, ValidationInfo, model_serializer, model_validator

from safepulse.scenario.curves import CURVES, FLAT
from safepulse.scenario.presets import PRESETS
from safepulse.scenario.schedule import Day, Zone
from safepulse.scenario.sizing import DesignDay, design_day, rated_kw
from safepulse.tables.source import Source
from safepulse.units import format_duration
from safepulse.units.keys import Count, Number, Seconds, Table, one_of
from safepulse.units.us_keys import in_si, limits_of, si_key
from safepulse_device import state
from safepulse_device.timetable import MOST_RECOVERY_S, USUAL_RECOVERY_S

if TYPE_CHECKING:
    from safepulse.tables.devices import DeviceTable
    from safepulse.tables.draws import DrawSchedule
    from safepulse.tables.weather import Weather

_LARGEST_KW = 1000
_LONGEST_TIMER_S = 3600
_LONGEST_DRAW_SPREAD_S = 366 * 86_400
_LONGEST_SCHEDULE_SPREAD_S = 4 * 3600
# A file takes the place of a key
REPLACED_BY = {"weather": ("ambient_c",), "draws": ("draw_l_per_day", "draws_per_day")}
# The size of an optional part. It varies from house to house by `spread`, and a device table may give it.
_EACH_HOUSE = "each house has its own"
PartSize = Annotated[Number, _EACH_HOUSE]


class Group(Table):
    name: str | None = Field(None, min_length=1, max_length=60, pattern=r"^[^\x00-\x1f]*$")
    preset: Annotated[str, one_of(PRESETS)] = "paper"
    devices: Count = Field(ge=1)
    device_table: Source | None = None
    mode: Annotated[str, one_of(("cool", "heat"))]
    ambient_c: Number | None = Field(None, ge=-60, le=60)
    weather: Source | None = None
    setpoint_c: Number = Field(ge=-30, le=85)
    setpoint_spread_c: Number = Field(ge=0, le=5)
    deadband_c: Number = Field(ge=0.05, le=15)
    deadband_spread: Number = Field(ge=0, le=0.5)
    resistance_c_per_kw: Number = Field(ge=0.01, le=10_000)
    capacitance_kwh_per_c: Number = Field(ge=0.001, le=10_000)
    thermal_kw: Number = Field(ge=0.01, le=_LARGEST_KW)
    cop: Number = Field(ge=0.1, le=10)
    curves: Annotated[str, one_of(CURVES)] = FLAT
    backup_kw: PartSize = Field(0, ge=0, le=1000)
    backup_below_c: Number | None = Field(None, ge=-60, le=60)
    sizing: Annotated[str, one_of(("fixed", "design-day"))] = "fixed"
    design_c: Number | None = Field(None, ge=-60, le=60)
    oversize: Number | None = Field(None, ge=0.5, le=5)
    gain_kw: Number = Field(ge=0, le=1000)
    solar_aperture_m2: PartSize = Field(0, ge=0, le=1000)
    spread: Number = Field(ge=0, le=0.5)
    house_spread: Number | None = Field(None, ge=0, le=0.6)
    noise_c_per_sqrt_min: Number = Field(ge=0, le=1)
    house: Annotated[str, one_of(("one-node", "two-node"))]
    air_share: Number = Field(ge=0.01, le=0.99)
    mass_coupling_kw_per_c: Number = Field(ge=0.001, le=1000)
    draw_l_per_day: Number | None = Field(None, ge=0, le=100_000)
    draws_per_day: Number | None = Field(None, ge=0.1, le=500)
    draws: Source | None = None
    draw_spread_s: Seconds = Field(alias="draw_spread")
    mains_c: Number = Field(ge=0, le=60)
    min_off_s: Seconds = Field(alias="min_off")
    min_on_s: Seconds = Field(alias="min_on")
    sensor_step_c: Number = Field(ge=0, le=1)
    sensor_noise_c: Number = Field(ge=0, le=1)
    comfort_c: Number = Field(ge=0, le=10)
    frost_c: Number | None = Field(None, ge=1, le=20)
    events_per_day: Count = Field(ge=0, le=10_000)
    schedule: Day | None = None
    weekend_schedule: Day | None = None
    recovery_s: Seconds | None = Field(None, alias="recovery")
    schedule_spread_s: Seconds | None = Field(None, alias="schedule_spread")
    time_zone: Zone | None = None
    overrides_per_c_h: Number | None = Field(None, ge=0, le=100)
    firmware: Count = Field(1, ge=1, le=state.LATEST_FIRMWARE)

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, Mapping):
            return given
        keys = dict(PRESETS.get(str(given.get("preset", "paper")).strip().lower(), PRESETS["paper"]))
        for file_key, replaced in REPLACED_BY.items():
            for key in replaced if file_key in given else ():
                if both := [spelled for spelled in given if si_key(spelled) == key]:
                    raise ValueError(f"{file_key} takes the place of {both[0]}; remove one of them")
                del keys[key]
        if "device_table" in given and "devices" not in given:
            keys["devices"] = read_homes(
                Source.model_validate(given["device_table"], context=info.context)
            ).rows
        if "schedule" in given:
            keys["firmware"] = 3
        keys |= in_si(given, cls.model_fields)
        if (ratings := given.keys() & {"seer", "eer"}) and str(keys["mode"]).strip().lower() == "heat":
            raise ValueError(f"{min(ratings)} rates cooling; give a heater its cop instead")
        return keys

    @model_validator(mode="wrap")
    @classmethod
    def _size_for_the_design_day(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        """`thermal_kw` becomes that of the mean house."""
        group = validate(given)
        if not (isinstance(given, Mapping) and group.is_sized):
            return group
        if both := [key for key in given if si_key(key) == "thermal_kw"]:
            raise ValueError(f'sizing = "design-day" takes the place of {both[0]}; remove one of them')
        if group.device_data and "thermal_kw" in group.device_data.columns:
            raise ValueError('the device table gives each size already; remove sizing = "design-day"')
        thermal_kw = round(float(rated_kw(group, dict(group))), 4)
        if thermal_kw > _LARGEST_KW:
            raise ValueError(f"the design day asks for {thermal_kw:,.0f} kW; check resistance_c_per_kw")
        return group.model_copy(update={"thermal_kw": thermal_kw})

    @model_serializer(mode="wrap")
    def _without_derived_keys(self, serialize: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        keys = serialize(self)
        if self.is_sized:
            keys.pop("thermal_kw", None)
        return keys

    @model_validator(mode="after")
    def _check_keys_together(self) -> Self:
        if max(self.min_off_s, self.min_on_s) > _LONGEST_TIMER_S:
            raise ValueError("min_off and min_on must be at most 1h")
        if self.draw_spread_s > _LONGEST_DRAW_SPREAD_S:
            raise ValueError("draw_spread must be at most 366d")
        if self.has_draws and (self.mode != "heat" or self.is_two_node):
            raise ValueError('hot-water draws need a one-node heater; use preset = "water-heater"')
        if self.frost_c and self.mode != "heat":
            raise ValueError('frost_c is for heaters; remove it, or set mode = "heat"')
        if self.frost_c and self.firmware < 2:
            raise ValueError("frost_c needs firmware 2; set firmware = 2 in this group")
        if self.uses("backup_kw") and self.mode != "heat":
            raise ValueError('backup_kw is for heaters; remove it, or set mode = "heat"')
        if self.uses("solar_aperture_m2") and not self.weather:
            raise ValueError("solar_aperture_m2 takes its sun from a file; name one with `weather`")
        if self.has_draws and self.is_sized:
            raise ValueError('sizing = "design-day" is for houses; give a water heater its thermal_kw')
        if not self.is_sized and (
            unused := [key for key in ("design_c", "oversize", "house_spread") if self.uses(key)]
        ):
            raise ValueError(f'{unused[0]} needs sizing = "design-day"')
        return self

    @model_validator(mode="after")
    def _check_schedule(self) -> Self:
        for name in ("weekend_schedule", "recovery_s", "schedule_spread_s", "time_zone"):
            if getattr(self, name) is not None and not self.schedule:
                raise ValueError(f"{name.removesuffix('_s')} needs a schedule; add one, or remove it")
        if self.schedule and self.firmware < 3:
            raise ValueError("schedule needs firmware 3; set firmware = 3 in this group")
        if self.route_s > MOST_RECOVERY_S:
            raise ValueError(f"recovery must be at most {format_duration(MOST_RECOVERY_S)}")
        if (self.schedule_spread_s or 0) > _LONGEST_SCHEDULE_SPREAD_S:
            raise ValueError(f"schedule_spread must be at most {format_duration(_LONGEST_SCHEDULE_SPREAD_S)}")
        return self

    @property
    def route_s(self) -> int:
        return USUAL_RECOVERY_S if self.recovery_s is None else self.recovery_s

    @property
    def setback_range_c(self) -> tuple[float, float]:
        setbacks_c = [change.setback_c for change in (*(self.schedule or ()), *(self.weekend_schedule or ()))]
        return min(setbacks_c, default=0), max(setbacks_c, default=0)

    def uses(self, key: str) -> bool:
        """Whether an optional key is set, here or in the device table."""
        is_set: bool = getattr(self, key) != type(self).model_fields[key].default
        return is_set or bool(self.device_data and key in self.device_data.columns)

    @classmethod
    def part_sizes(cls) -> list[str]:
        return [key for key, field in cls.model_fields.items() if _EACH_HOUSE in field.metadata]

    @property
    def is_sized(self) -> bool:
        return self.sizing == "design-day"

    @cached_property
    def design_day(self) -> DesignDay:
        return design_day(self)

    @property
    def mode_sign(self) -> int:
        return state.COOL if self.mode == "cool" else state.HEAT

    @property
    def is_two_node(self) -> bool:
        return self.house == "two-node"

    @property
    def has_draws(self) -> bool:
        return bool(self.draws or self.draw_l_per_day)

    # Each file is read once, and travels with the group to other processes.

    @cached_property
    def weather_data(self) -> "Weather | None":
        if self.weather is None:
            return None
        from safepulse.tables.weather import read_weather

        return read_weather(self.weather, with_sun=self.uses("solar_aperture_m2"))

    @cached_property
    def draw_data(self) -> "DrawSchedule | None":
        if self.draws is None:
            return None
        from safepulse.tables.draws import read_draws

        return read_draws(self.draws)

    @cached_property
    def device_data(self) -> "DeviceTable | None":
        return read_homes(self.device_table) if self.device_table else None


def read_homes(source: Source) -> "DeviceTable":
    """A device table, whose values must lie within the limits of a group's keys."""
    from safepulse.tables.devices import KEYS, read_devices

    keys = dict.fromkeys([*KEYS, *Group.part_sizes()])
    return read_devices(source, tuple((key, *limits_of(Group.model_fields[key])) for key in keys))
