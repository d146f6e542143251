"""Checks the owner's saved choices against today's settings. Loaded only for a moment, at the boot."""

from safepulse_device.compat import const
from safepulse_device.records import OWNER_FILE, Records

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_SAME_USE_UC = const(10_000_000)  # a room, a tank and a fridge are further apart than this


def load_choices(
    records: Records, settings: "dict[str, Any]", flashed_uc: int, least_c: int, most_c: int
) -> "tuple[dict[str, Any], str | None]":
    """The choices and what was wrong with them. The settings replace each that does not fit."""
    equipment = settings["equipment"]
    blank: dict[str, Any] = {}
    owner = records.load(OWNER_FILE, blank)
    problem, records.problem = records.problem, None  # kept apart, or another file's would replace it
    setpoint_uc, mode = owner.get("setpoint_uc"), owner.get("mode")
    # Releases 1 and 2 did not record what a set point was chosen for.
    then_uc = owner.get("flashed_uc", flashed_uc)
    setpoint_fits = (
        type(setpoint_uc) is int
        and type(then_uc) is int
        and least_c * 1_000_000 <= setpoint_uc <= most_c * 1_000_000
        and min(abs(setpoint_uc - flashed_uc), abs(then_uc - flashed_uc)) <= _SAME_USE_UC
        and (mode if mode in ("cool", "heat") else owner.get("equipment", equipment)) == equipment
    )
    unfit = []
    for key, name, first, fits in (
        ("setpoint_uc", "set point", flashed_uc, setpoint_fits),
        ("mode", "mode", settings["mode"], mode in (equipment, "off")),
        ("opted_out", "opt-out", False, type(owner.get("opted_out")) is bool),
    ):
        if not fits:
            owner[key] = first
            unfit.append(name)
    if unfit and owner is not blank:
        problem = f"The saved {' and '.join(unfit)} did not fit the settings, which apply: choose again."
    owner["equipment"], owner["flashed_uc"] = equipment, flashed_uc
    return owner, problem
