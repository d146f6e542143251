"""How the capacity and the efficiency of a compressor follow the outdoor temperature.

The coefficients are those of Cutler, Winkler, Kruis, Christensen and Brandemuehl (NREL, 2013), as NREL's
OCHRE has them. A thermostat here has one relay, so equipment with several stages runs at its highest.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Floats = NDArray[np.float64]

# The multiplier is a + b·Ti + c·Ti² + d·To + e·To² + f·Ti·To, with Ti indoors and To outdoors, in °C.
Biquadratic = tuple[float, float, float, float, float, float]


@dataclass(frozen=True)
class _Curves:
    capacity: Biquadratic
    input_ratio: Biquadratic  # electricity for each unit of heat, which is 1 / COP


@dataclass(frozen=True)
class _Rating:
    """The conditions at which a nameplate holds, and the outdoor range outside which the curves are level."""

    indoor_c: float  # wet-bulb for cooling
    outdoor_c: float
    coldest_c: float
    hottest_c: float


# The heating curves come with no range, so they are given that of the weather in which heat pumps run.
_RATINGS = {"cool": _Rating(19.44, 35, 18.33, 51.66), "heat": _Rating(21.11, 8.33, -30, 20)}
_CURVES = {
    "single-stage": {
        "cool": _Curves(
            (1.5509, -0.07505, 0.0031, 0.0024, -0.00005, -0.00043),
            (-0.30428, 0.11805, -0.00342, -0.00626, 0.0007, -0.00047),
        ),
        "heat": _Curves(
            (0.878143655, -0.002914855, -0.00003337, 0.022386661, 0.000163944, -0.00002187),
            (0.716518071, 0.010275901, 0.000460734, -0.006480365, 0.000456354, -0.00069764),
        ),
    },
    "two-stage": {
        "cool": _Curves(
            (1.36788, -0.06257, 0.0028, 0.00504, -0.00007, -0.00045),
            (0.04232, 0.07892, -0.00238, -0.00304, 0.00053, -0.00032),
        ),
        "heat": _Curves(
            (0.831506971, 0.001839217, -0.0001876, 0.026600206, 0.000191484, -0.00006577),
            (0.787746797, -0.000652315, 0.000788668, -0.002320906, 0.000747604, -0.001091731),
        ),
    },
    "variable-speed": {
        "cool": _Curves(
            (0.962249881, -0.003908709, 0.001329347, 0.001607257, -0.00000008, -0.000654861),
            (-0.747987826, 0.099914996, -0.002727895, 0.026966547, 0.00025133, -0.000601973),
        ),
        "heat": _Curves(
            (0.936079154, -0.005481564, -0.00000859, 0.024910532, 0.000053087, -0.00015575),
            (0.668195855, 0.014671955, 0.000445963, -0.011439229, 0.000497103, -0.000690956),
        ),
    },
}
FLAT = "flat"
CURVES = (FLAT, *_CURVES)


def factors(curves: str, mode: str, ambient_c: "Floats | float") -> tuple["Floats", "Floats"]:
    """The multipliers of the rated heat and of the rated electric power. Both are 1 at the rating."""
    import numpy as np

    rating = _RATINGS[mode]
    outdoor_c = np.clip(np.asarray(ambient_c, float), rating.coldest_c, rating.hottest_c)
    if curves == FLAT:
        return np.ones_like(outdoor_c), np.ones_like(outdoor_c)

    def relative(coefficients: Biquadratic) -> "Floats":
        a, b, c, d, e, f = coefficients
        in_outdoor = (e, d + f * rating.indoor_c, a + b * rating.indoor_c + c * rating.indoor_c**2)
        return np.asarray(np.polyval(in_outdoor, outdoor_c) / np.polyval(in_outdoor, rating.outdoor_c))

    chosen = _CURVES[curves][mode]
    capacity = relative(chosen.capacity)
    return capacity, capacity * relative(chosen.input_ratio)
