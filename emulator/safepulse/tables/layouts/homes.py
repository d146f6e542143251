"""Records of single homes."""

from dataclasses import replace

from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import Grid
from safepulse.tables.layouts.plain import under

_ACTIONS = {"cooling": "on", "heating": "on", "drying": "on", "idle": "off", "fan": "off", "off": "off"}
_FIRST_STAGE = r"(cool|heat) stage 1 sec"


def read_home_assistant(sheet: Grid) -> Grid | None:
    """The download of Home Assistant's History panel. Source: ha-panel-history.ts in its frontend.

    It has a row for each change of each entity. A climate entity's state is its mode,
    and `hvac_action` says whether it runs.
    """
    if not (grid := under(sheet, "entity id", "state", "last (changed|updated)")):
        return None
    names, states, times = (
        grid.cells(grid.matching(name)[0]) for name in ("entity id", "state", "last (changed|updated)")
    )
    if actions := grid.matching("hvac action"):
        states = [
            _ACTIONS.get(action, "") if name.startswith("climate.") else state
            for name, state, action in zip(names, states, grid.cells(actions[0]), strict=True)
        ]
    rows = [(line, list(cells)) for (line, _), *cells in zip(grid.rows, times, names, states, strict=True)]
    switches = {name for name, state in zip(names, states, strict=True) if state in ("on", "off")}
    if switches and not grid.source.column and (others := sorted(set(names) - switches)):
        grid.warnings.append(f"not using {', '.join(map(repr, others[:8]))}, which are never on or off")
        rows = [(line, cells) for line, cells in rows if cells[1] in switches]
    return replace(grid, headings=["last_changed", "entity_id", "state"], rows=rows, names_column=1)


def read_ecobee(sheet: Grid) -> Grid | None:
    """The report from ecobee's portal, in which a row has the seconds that each stage ran.

    Its headings are as other programs that read it quote them, not from a document of ecobee's.
    """
    if not (grid := under(sheet, "date", "time", _FIRST_STAGE)):
        return None
    runs = [c for c in grid.matching(_FIRST_STAGE) if set(grid.cells(c)) - {"", "0"}]
    stages = "|".join(grid.headings[column][:4].lower() for column in runs) or "cool|heat"
    return replace(grid, running=f"({stages}) stage 1 sec")


def read_dhwcalc(sheet: Grid) -> Grid | None:
    """DHWcalc's profile: a flow in L/h on each line. Source: the profiles and their logs in RWTH's OpenDHW.

    It has no times. Only a whole year shows how far apart its rows are; any other length needs `interval`.
    """
    a_day, rest = divmod(len(sheet.rows), 365)
    is_a_year = not rest and 24 <= a_day <= 1440 and 1440 % a_day == 0
    if (
        sheet.source.interval
        or not is_a_year
        or not all(len(cells) == 1 and cells[0].isdecimal() for _, cells in sheet.rows)
    ):
        return None
    rows = [(line, [str(at * DAY_S // a_day), cells[0]]) for at, (line, cells) in enumerate(sheet.rows)]
    sheet.warnings.append(
        f"taken for one year, a row every {1440 // a_day} min; if it is not, set `interval`"
    )
    return replace(sheet, headings=["time_s", "flow (L/h)"], rows=rows)
