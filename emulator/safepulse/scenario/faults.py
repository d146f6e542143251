"""What goes wrong between the operator and the devices: the [channel] and [[outage]] tables."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from safepulse.units.keys import Number, Seconds, Table, one_of

MAX_OUTAGES = 32
_LONGEST_DELAY_S = 3600


class Channel(Table):
    delay_s: Seconds = Field(0, alias="delay")
    delay_spread_s: Seconds = Field(0, alias="delay_spread")
    loss: Number = Field(0, ge=0, le=1)
    duplicates: Number = Field(0, ge=0, le=1)
    offline: Number = Field(0, ge=0, le=1)
    # A frame's loss and delay are drawn by its number. A live fleet cannot know the order of starting.
    numbered_by: Annotated[str, one_of(("start", "sending"))] | None = None

    @model_validator(mode="after")
    def _check_delay(self) -> Self:
        if max(self.delay_s, self.delay_spread_s) > _LONGEST_DELAY_S:
            raise ValueError("delay and delay_spread must be at most 1h")
        if self.delay_spread_s and not self.delay_s:
            raise ValueError('delay_spread needs a delay, such as "20s"')
        return self


class Outage(Table):
    at_s: Seconds = Field(alias="at")
    duration_s: Seconds = Field(alias="duration")
    share: Number = Field(1, gt=0, le=1)

    @model_validator(mode="after")
    def _check_duration(self) -> Self:
        if not 1 <= self.duration_s <= 365 * 86_400:
            raise ValueError("duration must be from 1s to 365d")
        return self
