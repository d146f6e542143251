"""Checks the owner's saved choices against today's settings. Loaded only for a moment, at the boot."""

from safepulse_device.compat import const
from safepulse_device.records import OWNER_FILE, SETPOINT_KEYS, Records
from safepulse_device.settings import EQUIPMENT, modes_of, setpoint_range_c

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_SAME_USE_UC = const(10_000_000)  # a room, a tank and a fridge are further apart than this


def load_choices(
    records: Records, settings: "dict[str, Any]", flashed: tuple[int, int]
) -> "tuple[dict[str, Any], str | None]":
    """The choices and what was wrong with them. The settings replace each that does not fit."""
    equipment, flashed_uc, (least_c, most_c) = settings["equipment"], flashed[0], setpoint_range_c(settings)
    blank: dict[str, Any] = {}
    owner = records.load(OWNER_FILE, blank)
    problem, records.problem = records.problem, None  # kept apart, or another file's would replace it
    setpoint_uc, mode, held = owner.get("setpoint_uc"), owner.get("mode"), owner.pop("held", None)

    def is_in_range(value: object) -> bool:
        return type(value) is int and least_c * 1_000_000 <= value <= most_c * 1_000_000

    # Releases 1 and 2 did not record what a set point was chosen for.
    then_uc, then = owner.get("flashed_uc", flashed_uc), owner.get("equipment", equipment)
    if mode in ("cool", "heat") and SETPOINT_KEYS[1] not in owner:
        then = mode
    setpoint_fits = (
        is_in_range(setpoint_uc)
        and type(then_uc) is int
        and min(abs(owner["setpoint_uc"] - flashed_uc), abs(then_uc - flashed_uc)) <= _SAME_USE_UC
        and then in EQUIPMENT
        and (then == "cool") == (equipment == "cool")
    )
    unfit = []
    for key, name, first, fits in (
        ("setpoint_uc", "set point", flashed_uc, setpoint_fits),
        ("mode", "mode", settings["mode"], mode == "off" or mode in modes_of(equipment)),
        ("opted_out", "opt-out", False, type(owner.get("opted_out")) is bool),
    ):
        if not fits:
            owner[key] = first
            unfit.append(name)
    if unfit and owner is not blank:
        problem = f"The saved {' and '.join(unfit)} did not fit the settings, which apply: choose again."
    cool_uc = owner.pop(SETPOINT_KEYS[1], None)
    if "cool_setpoint_c" in settings:
        owner[SETPOINT_KEYS[1]] = cool_uc if setpoint_fits and is_in_range(cool_uc) else flashed[1]
    is_pair = type(held) is list and len(held) == 2 and type(held[1]) is int
    if is_pair and "schedule" in settings and is_in_range(held[0]) and then_uc == flashed_uc and not unfit:
        owner["held"] = held
    owner["equipment"], owner["flashed_uc"] = equipment, flashed_uc
    return owner, problem
