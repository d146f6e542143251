"""Prints the tables of echo in docs/explanation/protocols.md: python benchmarks/scattering.py [ramp]"""

import sys
from typing import Any

import safepulse
from safepulse.fleet.broadcasts import broadcast_table
from safepulse.fleet.shard import Shard, Span
from safepulse.results import disturbances
from safepulse.results.metrics import Metrics
from safepulse.results.swings import Curve

TWO_NODE: dict[str, Any] = {"house": "two-node"}
AC, HEAT_PUMP = ({"preset": name, **TWO_NODE} for name in ("air-conditioner", "heat-pump"))
FLEETS = {
    "`paper`, two-node": TWO_NODE,
    "`air-conditioner`, two-node": AC,
    "`heat-pump`, two-node": HEAT_PUMP,
    "`paper`, one-node": {},
}
EVENTS = ("SP-3 down", "SP-3 up")
SHIFTS = {"sp2": {}, "ramp": {"within": "15min"}, "naive-shift": {}}


def measure(group: dict[str, Any], event: str, firmware: int) -> tuple[Metrics, float]:
    """The metrics, and the switches that a device makes beyond those of a fleet left alone."""
    keys: dict[str, Any] = {
        "duration": "130min",
        "fleet": [{"devices": 400_000, "firmware": firmware, **group}],
    }
    pulse = {"at": "0s", "protocol": "sp3", "direction": event.split()[1], "width": "3min"}
    keys["command"] = [pulse | {"scatter": firmware == 2}]
    scenario = safepulse.load_scenario(keys)
    sample = scenario.replace(devices=20_000)
    return safepulse.run(scenario).metrics, switches(sample) - switches(sample.replace(command=[]))


def switches(scenario: safepulse.Scenario) -> float:
    shard = Shard(scenario, Span(0, 0, scenario.devices))
    return float(
        shard.advance(scenario.steps, broadcast_table(scenario.commands))[1].sum() / scenario.devices
    )


def cells(metrics: Metrics, extra_switches: float) -> list[str]:
    return [
        f"{metrics.echo_percent:.1f}%",
        f"{metrics.events[0].rebound_kw / metrics.baseline_kw:.0%}",
        f"{extra_switches:.1f}",
        f"{metrics.comfort.degree_minutes_outside_band:.1f}",
    ]


def shift_echoes(fleet: safepulse.Scenario, at_h: int, protocol: str, shift_c: float) -> str:
    """The echo after a shift's start, and after its return three hours later."""
    shift = {"at": f"{at_h}h", "protocol": protocol, "direction": "down", "shift_c": shift_c, "hold": "3h"}
    scenario = fleet.replace(step="10s", duration=f"{at_h + 5}h", command=[shift | SHIFTS[protocol]])
    result = safepulse.run(scenario)
    curve = Curve(result.power_kw - result.baseline_kw, result.baseline_kw, scenario.step_s)
    pushes = disturbances.of_commands(scenario.commands, result.outcomes)
    return " / ".join(f"{percent:.1f}%" for _, percent in curve.echoes(pushes))


def print_shifts() -> None:
    print("| fleet | shift | SP-2 | ramp | naive shift |\n" + "|---" * 5 + "|")
    fleets = {
        name: (
            safepulse.load_scenario(
                {"fleet": [{"devices": 100_000, "firmware": 2, **group}], "duration": "5h"}
            ),
            0,
        )
        for name, group in FLEETS.items()
    }
    fleets["`hot-day` at 15:00"] = (safepulse.example("hot-day"), 6)
    for name, (fleet, at_h) in fleets.items():
        for label, shift_c in ((name, 2), ("", 0.5)):
            echoes = " | ".join(shift_echoes(fleet, at_h, protocol, shift_c) for protocol in SHIFTS)
            print(f"| {label} | {shift_c} °C | {echoes} |", flush=True)


def print_scattering() -> None:
    print(
        "| fleet | event | echo | rebound | extra switches | °C·min outside the band |\n" + "|---" * 6 + "|"
    )
    for name, group in FLEETS.items():
        for event in EVENTS:
            before, after = (cells(*measure(group, event, firmware)) for firmware in (1, 2))
            changes = " | ".join(f"{old} → {new}" for old, new in zip(before, after, strict=True))
            print(f"| {name if event == EVENTS[0] else ''} | {event} | {changes} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["ramp"]:
        print_shifts()
    else:
        print_scattering()
