"""A group of like devices: one [[fleet]] table."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from safepulse.scenario.presets import PRESETS
from safepulse.scenario.table import Count, Number, Seconds, Table, one_of
from safepulse_device import state

_LONGEST_TIMER_S = 3600


class Group(Table):
    preset: Annotated[str, one_of(PRESETS)] = "paper"
    devices: Count = Field(ge=1)
    mode: Annotated[str, one_of(("cool", "heat"))]
    ambient_c: Number = Field(ge=-60, le=60)
    setpoint_c: Number = Field(ge=-30, le=85)
    deadband_c: Number = Field(ge=0.05, le=15)
    resistance_c_per_kw: Number = Field(ge=0.01, le=10_000)
    capacitance_kwh_per_c: Number = Field(ge=0.001, le=10_000)
    thermal_kw: Number = Field(ge=0.01, le=1000)
    cop: Number = Field(ge=0.1, le=10)
    spread: Number = Field(ge=0, le=0.5)
    noise_c_per_sqrt_min: Number = Field(ge=0, le=1)
    min_off_s: Seconds = Field(alias="min_off")
    min_on_s: Seconds = Field(alias="min_on")
    sensor_step_c: Number = Field(ge=0, le=1)
    sensor_noise_c: Number = Field(ge=0, le=1)
    comfort_c: Number = Field(ge=0, le=10)
    events_per_day: Count = Field(ge=0, le=10_000)

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        preset = PRESETS.get(str(given.get("preset", "paper")).strip().lower(), PRESETS["paper"])
        return {**preset, **given}

    @model_validator(mode="after")
    def _check_timers(self) -> Self:
        if max(self.min_off_s, self.min_on_s) > _LONGEST_TIMER_S:
            raise ValueError("min_off and min_on must be at most 1h")
        return self

    @property
    def mode_sign(self) -> int:
        return state.COOL if self.mode == "cool" else state.HEAT
