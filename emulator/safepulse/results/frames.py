"""Results as pandas tables. pandas is optional."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.scenario.model import Scenario
from safepulse_device.errors import SafepulseError


def data_frame(scenario: Scenario, time_s: NDArray[np.int64], columns: dict[Any, NDArray[Any]]) -> Any:
    """Indexed by the clock if the scenario has one, and otherwise by `time_s`."""
    try:
        import pandas
    except ImportError:
        raise SafepulseError("to_pandas needs pandas; install it with: pip install pandas") from None
    if clock := scenario.clock:
        shown_s = time_s + sum(jump_s * (time_s >= at_s) for at_s, jump_s in clock.changes)
        index = pandas.DatetimeIndex(np.datetime64(clock.zero, "s") + shown_s, name="time")
    else:
        index = pandas.Index(time_s, name="time_s")
    return pandas.DataFrame(columns, index)
