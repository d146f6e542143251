"""Green Button's XML, the Atom feed of NAESB's ESPI that utilities give to households.

Sources: its public sample feeds, ESPI's codes for a ReadingType, and DstRuleType of IEEE 2030.5.
"""

import calendar
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from xml.parsers import expat

from safepulse.tables.grid import Grid
from safepulse.tables.rows import Row, Rows
from safepulse.tables.source import Source
from safepulse_device.errors import InputError

_UNITS = {"72": "Wh", "38": "W", "": ""}
_DIRECTIONS = {"19": "received", "4": "net"}
_RUNNING_TOTALS = ("1", "3", "9")
_KINDS = ("IntervalReading", "ReadingType", "MeterReading", "UsagePoint", "LocalTimeParameters")
_DEEPEST = 40


@dataclass(slots=True)
class _Element:
    line: int
    links: list[str]  # of the entry that holds it
    latest_type: "_Element | None"
    fields: dict[str, str] = field(default_factory=dict)


def _parse(source: Source, pieces: Iterable[str]) -> dict[str, list[_Element]]:
    """The elements of each kind, whatever their namespace."""
    found: dict[str, list[_Element]] = {kind: [] for kind in _KINDS}
    parser, texts, links, inside = expat.ParserCreate(), list[str](), list[str](), list[dict[str, str]]([{}])

    def refuse(*_: object) -> None:
        raise expat.ExpatError("it has a DOCTYPE, or is nested too deeply")

    def begin(tag: str, attributes: dict[str, str]) -> None:
        nonlocal links
        name, fields = tag.rpartition(":")[2], inside[-1]
        if name == "entry":
            links = []
        elif name == "link":
            links.append(attributes.get("href", "").rstrip("/"))
        elif name in found:
            latest = next(reversed(found["ReadingType"]), None)
            found[name].append(_Element(parser.CurrentLineNumber, links, latest, fields := {}))
        inside.append(fields)
        texts.clear()
        if len(inside) > _DEEPEST:
            refuse()

    def end(tag: str) -> None:
        if text := "".join(texts).strip():
            inside[-1][tag.rpartition(":")[2]] = text
        inside.pop()
        texts.clear()

    parser.StartElementHandler, parser.EndElementHandler = begin, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = texts.append, refuse
    try:
        parser.Parse("".join(pieces).lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(f"{source.file}: is not XML that can be read ({error}); download it again") from None
    return found


@functools.lru_cache
def _change_s(rule: str, year: int) -> int:
    """When the clocks change, by the clock that is shown until then."""
    bits = int(rule, 16)
    month, way, day, weekday = bits >> 28, bits >> 25 & 7, bits >> 20 & 31, bits >> 17 & 7
    day = day if way < 2 else 7 * way - 13 if way < 7 else calendar.monthrange(year, month)[1] - 6
    day += (weekday - 1 - calendar.weekday(year, month, day)) % 7 if way else 0
    return calendar.timegm((year, month, day, bits >> 12 & 31, 0, bits & 4095))


def _spell(unix_s: int, local: dict[str, str]) -> str:
    """In the feed's local time, or in UTC if it gives none."""
    ahead_s, saved_s = int(local.get("tzOffset", 0)), int(local.get("dstOffset", 0))
    rules = [local.get(name, "0").upper() for name in ("dstStartRule", "dstEndRule")]
    if saved_s and rules[0] != rules[1] and all(rule.strip("0F") for rule in rules):
        year = (datetime(1970, 1, 1) + timedelta(seconds=unix_s)).year
        from_s, until_s = _change_s(rules[0], year), _change_s(rules[1], year) - saved_s
        is_between = min(from_s, until_s) <= unix_s + ahead_s < max(from_s, until_s)
        ahead_s += saved_s * (is_between == (from_s < until_s))  # a southern summer spans New Year
    return datetime.fromtimestamp(unix_s, timezone(timedelta(seconds=ahead_s))).isoformat()


def _series(
    source: Source, found: dict[str, list[_Element]]
) -> dict[tuple[str, str, str, str], list[_Element]]:
    """The readings by meter, direction and unit, each with the fields of its ReadingType."""
    types, meters = found["ReadingType"], dict[str, _Element]()
    by_link = {link: each for each in types for link in each.links if not link.endswith("ReadingType")}
    for meter in found["MeterReading"]:
        if linked := [by_link[link] for link in meter.links if link in by_link]:
            meters |= {link.removesuffix("/IntervalBlock"): linked[0] for link in meter.links}
    are_alike = all(each.fields == types[0].fields for each in types)
    take_turns = len({id(each.latest_type) for each in found["IntervalReading"] if each.latest_type}) == len(
        types
    )
    of_gas_or_water = {
        link for each in found["UsagePoint"] if each.fields.get("kind", "0") != "0" for link in each.links
    }
    series = defaultdict(list)
    for reading in found["IntervalReading"]:
        paths = [link.partition("/IntervalBlock")[0] for link in reading.links]
        own = next((meters[path] for path in paths if path in meters), None)
        own = own or (next(iter(types), None) if are_alike else reading.latest_type if take_turns else None)
        if types and not own:
            cause = "nothing links these readings to their unit; download the CSV"
            raise InputError(f"{source.file}, line {reading.line}: {cause}")
        kind = own.fields if own else {}
        reading.fields["power"] = kind.get("powerOfTenMultiplier", "0")
        unit = _UNITS.get(kind.get("uom", "")) if kind.get("commodity", "1") in ("0", "1", "2") else None
        meter_path = next(
            (path.partition("/MeterReading")[0] for path in paths if "/MeterReading" in path), ""
        )
        total = "register" * (kind.get("accumulationBehaviour") in _RUNNING_TOTALS and unit == "Wh")
        direction = _DIRECTIONS.get(kind.get("flowDirection", ""), "delivered")
        reading.fields.setdefault("duration", kind.get("intervalLength", ""))
        series[
            meter_path, direction, total, "other" if unit is None or meter_path in of_gas_or_water else unit
        ].append(reading)
    return series


def read_green_button(source: Source, pieces: Iterable[str]) -> Grid:
    """A row for each reading of electricity. What a home gives to the grid is negative."""
    found = _parse(source, pieces)
    series, local = _series(source, found), next((each.fields for each in found["LocalTimeParameters"]), {})
    # Each interval's energy is the best record. Powers beside it are peaks, and registers are its sums.
    ranks = {key: (key[3] == "other", bool(key[2]), key[3] != "Wh") for key in series}
    kept = [key for key in series if ranks[key] == min(ranks.values()) and key[3] != "other"]
    if not kept:
        raise InputError(f"{source.file}: has no readings of electricity in Wh or W; download those")
    meters = list(dict.fromkeys(key[0] for key in kept))

    def rows(meter: str, direction: str, total: str, unit: str) -> Iterator[Row]:
        name, readings = f"meter {meters.index(meter) + 1} " * (len(meters) > 1) + direction, []
        for each in series[meter, direction, total, unit]:
            try:
                start_s, length_s = (round(float(each.fields[key])) for key in ("start", "duration"))
                value = float(Decimal(each.fields.get("value", "nan")).scaleb(int(each.fields["power"])))
                value = -abs(value) if direction == "received" else value
                cells = [_spell(start_s, local), name, str(length_s), repr(value), unit]
            except (KeyError, ValueError, ArithmeticError, OSError):
                cause = "this reading lacks a sound start, duration, value or time zone; download it again"
                raise InputError(f"{source.file}, line {each.line}: {cause}") from None
            readings.append((start_s, -length_s, (each.line, cells)))
        readings.sort()
        for (start_s, less_s, row), following in zip(readings, [*readings[1:], None], strict=True):
            if not (following and following[0] < start_s - less_s and following[1] > less_s):
                yield row  # unless it is a day's total, whose hours follow

    headings = ["start", "series", "duration (s)", "register" if kept[0][2] else "value", "unit"]
    table = Rows.of(row for key in kept for row in rows(*key))
    grid = Grid(source, "", table, (), headings, layout="Green Button", usual=headings[3], names_column=1)
    if left := sum(len(series[key]) for key in series if key not in kept):
        grid.warnings.append(f"not using {left:,} other readings, such as of gas, peaks or registers")
    return grid.asking(decimal=".")
