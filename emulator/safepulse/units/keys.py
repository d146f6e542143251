"""What every table of a scenario shares: strict keys, durations, and errors in the user's words."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, ValidationError, model_validator
from pydantic_core import ErrorDetails

from safepulse.units import format_duration, parse_duration_s
from safepulse.units.us_keys import US_KEYS, in_si, us_keys_for
from safepulse_device.errors import InputError

Seconds = Annotated[int, BeforeValidator(parse_duration_s), PlainSerializer(format_duration)]


def suggest(word: object, known: Iterable[str]) -> str:
    choices = list(known)
    spelled = str(word).lower()
    close = difflib.get_close_matches(spelled, choices, n=1) or [
        c for c in choices if c.startswith(spelled or "?")
    ]
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(choices)}"


def one_of(known: Iterable[str]) -> BeforeValidator:
    choices = tuple(known)

    def check(word: object) -> str:
        spelled = unicodedata.normalize("NFKC", str(word)).strip().lower()  # full-width letters too
        if spelled not in choices:
            raise ValueError(f"{word!r} is unknown; {suggest(word, choices)}")
        return spelled

    return BeforeValidator(check)


def _refuse_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, found {str(value).lower()}")
    return value


Count = Annotated[int, BeforeValidator(_refuse_truth_value)]
Number = Annotated[float, BeforeValidator(_refuse_truth_value)]


class _UnknownKey(ValueError):
    def __init__(self, key: object, known: Iterable[str]) -> None:
        super().__init__(f"unknown key {key!r}; {suggest(key, known)}")
        self.key = key


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, serialize_by_alias=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            given = in_si(given, cls.model_fields)
            keys = cls._keys()
            for key in given:
                if key not in keys:
                    if re.search(r"(?i)_(deg_?)?f($|_|ahr)|ton|btu|eer", str(key)):
                        keys = us_keys_for(cls.model_fields) or keys
                    raise _UnknownKey(key, keys)
        return given

    @classmethod
    def _keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def checked(cls, given: Mapping[str, Any], source: str, folder: Path = Path()) -> Self:
        """Raises InputError naming the source, the place and the cause of the first fault."""
        try:
            return cls.model_validate(given, context={"folder": folder})
        except ValidationError as error:
            raise InputError(f"{source}: {_describe(error, cls._keys(), given)}") from None

    def __eq__(self, other: object) -> bool:
        """By its keys alone. Pydantic would also compare the arrays that a group has read from its files."""
        return type(other) is type(self) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in type(self).model_fields)

    def to_dict(self) -> dict[str, Any]:
        """Every key with its value, in the shape of the TOML file."""
        return self.model_dump(mode="json", exclude_none=True)


def _misplaced_key(fault: ErrorDetails, top_keys: Sequence[str]) -> object:
    """TOML gives a key to the table above it, so one that is added at a file's end lands in its last."""
    cause = fault.get("ctx", {}).get("error")
    return cause.key if fault["loc"] and isinstance(cause, _UnknownKey) and cause.key in top_keys else None


def _describe(error: ValidationError, top_keys: Sequence[str], given: Mapping[str, Any]) -> str:
    # A misplaced key comes first: it is also missing where it belongs.
    fault = min(error.errors(), key=lambda each: not _misplaced_key(each, top_keys))
    places: list[str] = []
    for part in fault["loc"]:
        if isinstance(part, str):
            places.append(part)
        elif len(places) == 1:
            places[0] = f"[[{places[0]}]] {part + 1}"
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
        if key := _misplaced_key(fault, top_keys):
            hint = f"{key} belongs at the top of the file, above the first table"
            # If the top has it already, another key of this table may have been meant.
            cause = f"{hint}; for this table, {cause.partition('; ')[2]}" if key in given else hint
    elif fault["type"] == "too_long":
        key = str(fault["loc"][-1])
        things = (
            {"fleet": "groups"}.get(key, f"{key}s")
            if isinstance(fault["input"][0], Mapping | Table)
            else "values"
        )
        cause = f"has {len(fault['input']):,} {things}; the limit is {fault['ctx']['max_length']:,}"
        places = places if things == "values" else places[:-1]
    elif fault["type"] == "string_too_long":
        cause = f"has {len(fault['input']):,} characters; the limit is {fault['ctx']['max_length']:,}"
    elif fault["type"] == "missing":
        cause = "is missing"
    elif fault["type"] == "tuple_type" and len(places) == 1:
        cause = f"write it as [[{places[0]}]], with double brackets"
    elif fault["type"] == "model_type":
        cause = f"expected a table of keys, found {fault['input']!r:.60}"
    else:
        cause = f"{fault['msg'].replace('Input should', 'must')}, found {fault['input']!r:.60}"
        if fault["type"] == "less_than_equal" and (us_key := f"{places[-1][:-2]}_f") in US_KEYS:
            cause += f"; temperatures are in °C, so write {us_key} for °F"
    return f"{', '.join(places)}: {cause}" if places else cause
