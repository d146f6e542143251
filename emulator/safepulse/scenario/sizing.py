"""Equipment that is sized for the climate's design day, as an installer would."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from safepulse.scenario import curves

if TYPE_CHECKING:
    from safepulse.scenario.group import Group

USUAL_OVERSIZE = 1.25
_RARE_SHARE = 0.01  # of a year's hours are hotter than a design day for cooling, or colder than for heating
_LEAST_GAP_C = 5  # in a mild climate, equipment is still made to hold the house this far from the ambient
_LEAST_COMPRESSOR_SHARE = 0.5  # of the design load, however large the backup is


@dataclass(frozen=True)
class DesignDay:
    ambient_c: float
    sun_w_per_m2: float


def design_day(group: "Group") -> DesignDay:
    """Raises ValueError. The sun is the mean of the hottest hours; heating is sized for the night."""
    import numpy as np

    weather, ambient_c = group.weather_data, group.design_c
    if ambient_c is None and not (weather and weather.is_whole_year):
        raise ValueError(
            'sizing = "design-day" needs a whole year of weather to find that day; '
            "give its outdoor temperature as design_c"
        )
    sun_w_per_m2 = 0.0
    if weather:
        hours_s = np.arange(weather.samples.line.time_s[0], weather.samples.line.time_s[-1] + 1, 3600)
        hardship_c = group.mode_sign * weather.temperature_c(hours_s)
        rare_c = float(np.quantile(hardship_c, 1 - _RARE_SHARE))
        ambient_c = group.mode_sign * rare_c if ambient_c is None else ambient_c
        if group.mode == "cool" and group.uses("solar_aperture_m2"):
            sun_w_per_m2 = float(weather.sun_w_per_m2(hours_s[hardship_c >= rare_c]).mean())
    assert ambient_c is not None
    return DesignDay(ambient_c, sun_w_per_m2)


def rated_kw(group: "Group", house: dict[str, Any]) -> Any:
    """The `thermal_kw` for a house, whose keys hold numbers or arrays."""
    import numpy as np

    day = group.design_day
    gap_c = np.maximum(group.mode_sign * (day.ambient_c - house["setpoint_c"]), _LEAST_GAP_C)
    load_kw = gap_c / house["resistance_c_per_kw"]
    if group.mode == "cool":
        load_kw += house["gain_kw"] + house["solar_aperture_m2"] * day.sun_w_per_m2 / 1000
    needed_kw = (group.oversize or USUAL_OVERSIZE) * load_kw
    if group.backup_below_c is None or group.backup_below_c > day.ambient_c:
        needed_kw = np.maximum(needed_kw - house["backup_kw"], _LEAST_COMPRESSOR_SHARE * load_kw)
    return needed_kw / curves.factors(group.curves, group.mode, day.ambient_c)[0]
