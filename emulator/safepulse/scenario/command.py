"""A command in the user's units, and its translation to and from the device's integers."""

from array import array
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from safepulse.units import format_duration
from safepulse.units.keys import Number, Seconds, Table, one_of
from safepulse_device import command as cmd
from safepulse_device.compat import Ints
from safepulse_device.frame import MAX_LEAD_S, MAX_LIFE_S

MICRO = 1_000_000
DEFAULT_HOLD_S = 4 * 3600
DEFAULT_LIFE_S = 120
_USUAL_RECOVERY_S = 3 * 3600
_EXAMPLES = {
    "direction": '"down"',
    "width": '"3min"',
    "shift_c": "0.4",
    "sp1_share": "0.36",
    "hold": '"1h"',
    "within": '"15min"',
}
_TRAIT_OF = {
    "direction": cmd.TAKES_DIRECTION,
    "width": cmd.TAKES_WIDTH,
    "shift_c": cmd.TAKES_SHIFT,
    "sp1_share": cmd.TAKES_SHARE,
    "hold": cmd.TAKES_SHIFT,
    "within": cmd.TAKES_WITHIN,
    "scatter": cmd.MAY_SCATTER,
}


def keys_taken_by(protocol: str) -> set[str]:
    """Of those that only some protocols take."""
    code = cmd.PROTOCOL_NAMES.index(protocol)
    return {key for key, trait in _TRAIT_OF.items() if cmd.has(code, trait)}


class Command(Table):
    at_s: Seconds = Field(alias="at")
    protocol: Annotated[str, one_of(cmd.PROTOCOL_NAMES)]
    direction: Annotated[str, one_of(cmd.DIRECTION_NAMES)] | None = None
    width_s: Seconds | None = Field(None, alias="width")
    shift_c: Number | None = Field(None, ge=1 / MICRO, le=cmd.MAX_SHIFT_UC / MICRO)
    sp1_share: Number | None = Field(None, ge=0, le=1)
    hold_s: Seconds | None = Field(None, alias="hold")
    within_s: Seconds | None = Field(None, alias="within")
    scatter: bool | None = None  # True or None, so that a command without it is saved as release 1.0 reads it
    cohort: tuple[Number, Number] = (0.0, 1.0)
    lead_s: Seconds = Field(0, alias="lead")
    life_s: Seconds = Field(DEFAULT_LIFE_S, alias="life")
    rested_s: Seconds | None = Field(None, alias="rested")  # in a plan: when its cohort may be used again

    @model_validator(mode="after")
    def _check_keys_against_protocol(self) -> Self:
        taken = keys_taken_by(self.protocol)
        if "hold" in taken and self.hold_s is None:
            object.__setattr__(self, "hold_s", DEFAULT_HOLD_S)
        object.__setattr__(self, "scatter", self.scatter or None)
        if self.scatter and "scatter" not in taken:
            able = ", ".join(name for name in cmd.PROTOCOL_NAMES if "scatter" in keys_taken_by(name))
            raise ValueError(f"{self.protocol} takes no scatter, which is for {able}; remove it")
        values = (self.direction, self.width_s, self.shift_c, self.sp1_share, self.hold_s, self.within_s)
        for (key, example), given in zip(_EXAMPLES.items(), values, strict=True):
            if key in taken and given is None:
                raise ValueError(f"{self.protocol} needs a {key}, such as {example}")
            if given is not None and key not in taken:
                raise ValueError(f"{self.protocol} takes no {key}; remove it")
        for key, value, least_s, most_s in (
            ("width", self.width_s, 1, cmd.MAX_WIDTH_S),
            ("hold", self.hold_s, 1, cmd.MAX_HOLD_S),
            ("within", self.within_s, cmd.MIN_WITHIN_S, cmd.MAX_WIDTH_S),
        ):
            if value is not None and not least_s <= value <= most_s:
                raise ValueError(
                    f"{key} must be from {format_duration(least_s)} to {format_duration(most_s)}"
                )
        if self.lead_s > MAX_LEAD_S or self.life_s > MAX_LIFE_S:
            lead, life = format_duration(MAX_LEAD_S), format_duration(MAX_LIFE_S)
            raise ValueError(f"lead must be at most {lead}, and life at most {life}")
        low, high = self.cohort
        if not (0 <= low < high <= 1 and _position(low) < _position(high)):
            raise ValueError(
                f"cohort {list(self.cohort)} must be [low, high] in 0 to 1, at least 1/{cmd.POSITIONS} wide"
            )
        return self

    def encode(self) -> Ints:
        fields = cmd.new_command()
        fields[cmd.PROTOCOL] = self._code + cmd.SCATTERED * bool(self.scatter)
        fields[cmd.DIRECTION] = cmd.DIRECTION_NAMES.index(self.direction or "down")
        fields[cmd.COHORT_LOW] = _position(self.cohort[0])
        fields[cmd.COHORT_HIGH] = _position(self.cohort[1])
        fields[cmd.WIDTH_S] = self.width_s or self.within_s or 0
        fields[cmd.SHIFT_UC] = round((self.shift_c or 0) * MICRO)
        fields[cmd.SP1_SHARE] = round((self.sp1_share or 0) * cmd.WHOLE_SHARE)
        fields[cmd.HOLD_S] = self.hold_s or 0
        return fields

    @classmethod
    def decode(cls, at_s: int, fields: Sequence[int], lead_s: int = 0, life_s: int = DEFAULT_LIFE_S) -> Self:
        command = array("i", fields)
        protocol = cmd.PROTOCOL_NAMES[cmd.protocol_of(command)]
        optional = {
            "direction": cmd.DIRECTION_NAMES[fields[cmd.DIRECTION]],
            "width": f"{fields[cmd.WIDTH_S]}s",
            "within": f"{fields[cmd.WIDTH_S]}s",
            "shift_c": fields[cmd.SHIFT_UC] / MICRO,
            "sp1_share": fields[cmd.SP1_SHARE] / cmd.WHOLE_SHARE,
            "hold": f"{fields[cmd.HOLD_S]}s",
            "scatter": cmd.is_scattered(command),
        }
        # Six decimals name a position exactly, and read better than its binary fraction.
        cohort = [round(fields[end] / cmd.POSITIONS, 6) for end in (cmd.COHORT_LOW, cmd.COHORT_HIGH)]
        keys: dict[str, Any] = {"at": f"{at_s}s", "protocol": protocol, "cohort": cohort}
        keys |= {"lead": f"{lead_s}s", "life": f"{life_s}s"}
        return cls.model_validate(keys | {key: optional[key] for key in keys_taken_by(protocol)})

    @property
    def _code(self) -> int:
        return cmd.PROTOCOL_NAMES.index(self.protocol)

    @property
    def is_naive(self) -> bool:
        return cmd.has(self._code, cmd.IS_NAIVE)

    @property
    def firmware(self) -> int:
        """The oldest that can obey it."""
        return cmd.needed_firmware(self.encode())

    @property
    def sent_s(self) -> int:
        return self.at_s - self.lead_s

    @property
    def free_s(self) -> int:
        """When its cohort may be used again.

        The usual recovery stands in if it records none, as a shift does that another was to follow.
        """
        end_s = self.at_s + (self.hold_s or self.width_s or 0)
        if self.rested_s is None or (self.hold_s and self.rested_s <= end_s):
            return end_s + _USUAL_RECOVERY_S
        return self.rested_s

    def moved(self, by_s: int) -> Self:
        rested_s = None if self.rested_s is None else self.rested_s + by_s
        return self.model_copy(update={"at_s": self.at_s + by_s, "rested_s": rested_s})

    def describe(self) -> str:
        """In words, without the time: "SP-3 down, 3min"."""
        name = self.protocol.replace("-", " ").replace("sp", "SP-")
        parts = [f"{name} {self.direction or ''}".strip()]
        if self.width_s:
            parts.append(format_duration(self.width_s))
        if self.shift_c and self.hold_s:
            parts.append(f"{self.shift_c:g} °C for {format_duration(self.hold_s)}")
        if self.within_s:
            parts.append(f"within {format_duration(self.within_s)}")
        if self.sp1_share is not None:
            parts.append(f"{self.sp1_share:.0%} on SP-1")
        if self.scatter:
            parts.append("scattered")
        if self.cohort != (0, 1):
            parts.append(f"cohort {self.cohort[0]:.4g}–{self.cohort[1]:.4g}")
        return ", ".join(parts)


def _position(fraction: float) -> int:
    return round(fraction * cmd.POSITIONS)
