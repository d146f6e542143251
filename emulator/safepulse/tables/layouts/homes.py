"""Records of single homes."""

from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import Grid, words
from safepulse.tables.layouts.plain import under
from safepulse.tables.rows import Cells

HOME_ASSISTANT = "Home Assistant history"
_ACTIONS = dict.fromkeys(("cooling", "heating", "drying"), "on") | dict.fromkeys(
    ("idle", "fan", "off"), "off"
)
_NEST_TIMES = ("cooling", "heating", "cool_stage1", "heat_stage1", "aux_heat", "emergency_heat", "alt_heat1")
_NEST_COLUMNS = {
    **dict.fromkeys(("device_id", "interval_start", "start_time_local"), ""),
    **{f"{name}_time": " (s)" for name in _NEST_TIMES},
    **dict.fromkeys(("indoor_temp", "outdoor_temp", "weather_temp"), " (°C)"),
}


def read_home_assistant(sheet: Grid) -> Grid | None:
    """The download of Home Assistant's History panel. Source: ha-panel-history.ts in its frontend.

    It has a row for each change of each entity. A climate entity's state is its mode,
    and `hvac_action` says whether it runs.
    """
    if not (grid := under(sheet, "entity id", "state", "last (changed|updated)")):
        return None
    names, actions = grid.headed("entity id"), grid.headed("hvac action")
    states = Cells.of(
        _ACTIONS.get(action, "") if name.startswith("climate.") else state
        for name, state, action in zip(names, grid.headed("state"), actions, strict=True)
    )
    columns = {"last_changed": grid.headed("last (changed|updated)"), "entity_id": names, "state": states}
    columns |= {"current_temperature": grid.headed("current temperature"), "hvac_action": actions}
    return grid.with_only(columns, names_column=1, usual="state")


def read_ecobee(sheet: Grid) -> Grid | None:
    """The report from ecobee's portal, whose rows have more cells than it has headings.

    Its headings are as other programs that read it quote them, not from a document of ecobee's.
    """
    return under(sheet, "date", "time", "(cool|heat) stage 1 sec")


def read_nest(sheet: Grid) -> Grid | None:
    """HvacRuntime.jsonl of Google's Takeout, or the same as CSV. Its keys are as other programs quote them.

    They differ from month to month, so only those that matter are kept, and the months join up.
    """
    sensors = under(sheet, "date", "time", "avg temp")
    if (
        sensors
        and not sheet.source.column
        and ("avg(temp)" in sensors.headings or sensors.matching("max pir"))
    ):
        sheet.refuse(
            "has only the readings of a Nest's indoor sensors; for the outdoor temperature and the running "
            "times, use HvacRuntime.jsonl from the same Takeout, or the whole zip"
        )
    if not (grid := under(sheet, "interval start", "(cool|heat)(ing| stage1) time", "(in|out)door temp")):
        return None
    columns = {name + unit: grid.headed(words(name)) for name, unit in _NEST_COLUMNS.items()}
    return grid.with_only(columns, names_column=0, usual="outdoor temp c")


def read_dhwcalc(sheet: Grid) -> Grid | None:
    """DHWcalc's profile: a flow in L/h on each line. Source: the profiles and their logs in RWTH's OpenDHW.

    It has no times. Only a whole year shows how far apart its rows are; any other length needs `interval`.
    """
    a_day, rest = divmod(len(sheet.rows), 365)
    is_a_year = not rest and 24 <= a_day <= 1440 and 1440 % a_day == 0
    are_flows = (len(cells) == 1 and cells[0].isdecimal() for _, cells in sheet.rows)
    if sheet.source.interval or not is_a_year or not all(are_flows):
        return None
    rows = [(line, [str(at * DAY_S // a_day), cells[0]]) for at, (line, cells) in enumerate(sheet.rows)]
    sheet.warnings.append(
        f"taken for one year, a row every {1440 // a_day} min; if it is not, set `interval`"
    )
    return sheet.with_rows(rows, headings=["time_s", "flow (L/h)"])
