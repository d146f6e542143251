"""Prints the table of scattering in docs/protocols.md: python benchmarks/scattering.py"""

from typing import Any

import safepulse
from safepulse.fleet.broadcasts import broadcast_table
from safepulse.fleet.shard import Shard, Span
from safepulse.results.metrics import Metrics

TWO_NODE: dict[str, Any] = {"house": "two-node"}
AC, HEAT_PUMP = ({"preset": name, **TWO_NODE} for name in ("air-conditioner", "heat-pump"))
FLEETS = {
    "`paper`, two-node": TWO_NODE,
    "`air-conditioner`, two-node": AC,
    "`heat-pump`, two-node": HEAT_PUMP,
    "`paper`, one-node": {},
}
EVENTS = ("SP-3 down", "SP-3 up", "outage")


def measure(group: dict[str, Any], event: str, firmware: int) -> tuple[Metrics, float]:
    """The metrics, and the switches that a device makes beyond those of a fleet left alone."""
    keys: dict[str, Any] = {
        "duration": "130min",
        "fleet": [{"devices": 400_000, "firmware": firmware, **group}],
    }
    if event == "outage":
        keys["outage"] = [{"at": "0s", "duration": "10min"}]
    else:
        pulse = {"at": "0s", "protocol": "sp3", "direction": event.split()[1], "width": "3min"}
        keys["command"] = [pulse | {"scatter": firmware == 2}]
    scenario = safepulse.load_scenario(keys)
    sample = scenario.replace(devices=20_000)
    return safepulse.run(scenario).metrics, switches(sample) - switches(sample.replace(command=[], outage=[]))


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


if __name__ == "__main__":
    print(
        "| fleet | event | echo | rebound | extra switches | °C·min outside the band |\n" + "|---" * 6 + "|"
    )
    for name, group in FLEETS.items():
        for event in EVENTS:
            before, after = (cells(*measure(group, event, firmware)) for firmware in (1, 2))
            changes = " | ".join(f"{old} → {new}" for old, new in zip(before, after, strict=True))
            print(f"| {name if event == EVENTS[0] else ''} | {event} | {changes} |", flush=True)
