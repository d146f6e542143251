"""Keys in US units. Each is converted as it is read, so the rest of the program sees only its SI key."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic.fields import FieldInfo

from safepulse import units

_DECIMALS = 12  # so that 33.8 °F is 1 °C, and not just below a limit of 1


def limits_of(field: FieldInfo) -> tuple[float, float]:
    least, most = (
        next(getattr(rule, end) for rule in field.metadata if hasattr(rule, end)) for end in ("ge", "le")
    )
    return least, most


@dataclass(frozen=True)
class UsKey:
    si_key: str
    unit: str
    to_si: Callable[[float], float]
    limits: tuple[float, float] | None = None  # needed where the conversion is no straight line

    def limits_for(self, field: FieldInfo) -> tuple[float, float]:
        if self.limits:
            return self.limits
        zero, slope = self.to_si(0), self.to_si(1) - self.to_si(0)
        least, most = ((limit - zero) / slope for limit in limits_of(field))
        return round(least, 7), round(most, 7)


_TEMPERATURES = ("ambient", "setpoint", "mains", "frost", "design", "backup_below")
_DIFFERENCES = ("setpoint_spread", "deadband", "comfort", "sensor_step", "sensor_noise", "shift", "setback")
US_KEYS = {
    **{f"{name}_f": UsKey(f"{name}_c", "°F", units.fahrenheit_to_c) for name in _TEMPERATURES},
    **{f"{name}_f": UsKey(f"{name}_c", "°F", units.fahrenheit_difference_to_c) for name in _DIFFERENCES},
    "noise_f_per_sqrt_min": UsKey("noise_c_per_sqrt_min", "°F", units.fahrenheit_difference_to_c),
    "thermal_tons": UsKey("thermal_kw", "tons", units.tons_to_kw),
    "thermal_btu_per_h": UsKey("thermal_kw", "Btu/h", units.btu_per_h_to_kw),
    "gain_btu_per_h": UsKey("gain_kw", "Btu/h", units.btu_per_h_to_kw),
    "backup_btu_per_h": UsKey("backup_kw", "Btu/h", units.btu_per_h_to_kw),
    "solar_aperture_ft2": UsKey("solar_aperture_m2", "ft²", lambda area_ft2: area_ft2 * 0.3048**2),
    "eer": UsKey("cop", "Btu/Wh", units.eer_to_cop),
    "seer": UsKey("cop", "Btu/Wh", units.seer_to_cop, (units.MIN_SEER, units.MAX_SEER)),
}


def si_key(key: str) -> str:
    return US_KEYS[key].si_key if key in US_KEYS else key


def us_keys_for(fields: Mapping[str, FieldInfo]) -> list[str]:
    return [key for key, us in US_KEYS.items() if us.si_key in fields]


def in_si(given: Mapping[str, Any], fields: Mapping[str, FieldInfo]) -> dict[str, Any]:
    """Raises ValueError, in the user's unit."""
    keys, spelled_as = dict(given), {key: key for key in given}
    for key in given:
        if not (us := US_KEYS.get(key)) or us.si_key not in fields:
            continue
        if (other := spelled_as.setdefault(us.si_key, key)) != key:
            raise ValueError(f"{other} and {key} are two spellings of one value; remove one of them")
        value, (least, most) = keys.pop(key), us.limits_for(fields[us.si_key])
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not least <= number <= most:
            raise ValueError(
                f"{key}: must be a number from {least:,.7g} to {most:,.7g} {us.unit}, found {value!r:.60}"
            )
        keys[us.si_key] = round(us.to_si(number), _DECIMALS)
    return keys
