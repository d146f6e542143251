"""What each protocol does, for a reader who meets its name in a report, the demo or the dashboard."""

from collections.abc import Iterable

from safepulse.scenario.command import Command

# By its key: its name and its meaning
PROTOCOLS = {
    "sp1": (
        "SP-1",
        "Devices switch at once, and go once round their cycle to where they were. "
        "The pulse is deep, and its energy is repaid within that cycle.",
    ),
    "sp2": (
        "SP-2",
        "Each thermostat shifts its band of temperatures, one edge at a time. "
        "The power changes gently, and the energy is not repaid until the hold ends.",
    ),
    "sp3": ("SP-3", "Every device is delayed by the same time. The pulse is sharp, and as wide as that."),
    "hybrid": ("Hybrid", "Some homes run SP-1, which acts at once. The others run SP-2, which takes over."),
    "ramp": ("Ramp", "Each thermostat shifts its band at a random moment within a stated time."),
    "cancel": ("Cancel", "Ends a pulse early, and sends shifted bands home."),
    "naive-switch": ("Naive switch", "Every device is switched for a while. Homes fall into step, and ring."),
    "naive-shift": ("Naive shift", "Every set point moves at once. Homes fall into step, and ring."),
}


def explain_protocols(commands: Iterable[Command]) -> list[tuple[str, str]]:
    used = {command.protocol for command in commands}
    used |= {"sp1", "sp2"} if "hybrid" in used else set()
    return [words for key, words in PROTOCOLS.items() if key in used]
