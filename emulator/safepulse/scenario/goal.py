"""What a plan was made to do: the [goal] table. A run with one reports how well it was met."""

from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field, model_validator

from safepulse.units.keys import Number, Table


class Goal(Table):
    """Straight lines between points; two points at one time make a step. Zero before and after."""

    text: str = Field("", max_length=300)  # as the user asked for it
    time_s: tuple[Number, ...] = Field(min_length=2)
    change_kw: tuple[Number, ...]  # from baseline. Under a ceiling, the shed that the model needed
    ceiling_kw: Number | None = Field(
        None, gt=0
    )  # on the fleet's whole power, from the first time to the last
    rebound_kw: Number | None = Field(None, gt=0)  # the largest change allowed once the target is over

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if len(self.change_kw) != len(self.time_s) or list(self.time_s) != sorted(self.time_s):
            raise ValueError("time_s must not fall, and change_kw needs one value for each time")
        return self


@dataclass(frozen=True)
class Step:
    """One thing that is asked of the fleet for a while. The times are Unix time, or a plan's own."""

    from_s: float
    until_s: float  # math.inf for "until told"
    # kW more than the baseline; a share more; kW of the whole power; how much dearer than the cheapest time,
    # where 1 pays for an eased band; °C by which every band moves towards more power;
    # whatever a ready-made plan does
    kind: Literal["change", "share", "ceiling", "price", "offset", "plan"]
    value: float = 0
    owner: str = ""  # the id of the commitment that asks for it
