"""Prints a table of docs/explanation/protocols.md: python benchmarks/channel_faults.py"""

import safepulse
from safepulse.results.metrics import interval_means

COMMANDS = {
    "SP-1": {"protocol": "sp1"},
    "SP-2, 0.4 °C": {"protocol": "sp2", "shift_c": 0.4},
    "SP-3, 3 min": {"protocol": "sp3", "width": "3min"},
    "hybrid": {"protocol": "hybrid", "shift_c": 0.9, "sp1_share": 0.36},
}
CHANNELS = {
    "perfect": {},
    "delay 20 ± 10 s": {"delay": "20s", "delay_spread": "10s"},
    "delay 2 ± 1 min": {"delay": "2min", "delay_spread": "1min"},
    "10% loss": {"loss": 0.1},
    "30% loss": {"loss": 0.3},
}


def cell(command: dict[str, object], channel: dict[str, object]) -> str:
    sent = {"at": "0s", "direction": "down", "life": "10min", **command}
    keys = {"duration": "3h", "fleet": [{"devices": 1_000_000}], "command": [sent], "channel": channel}
    result = safepulse.run(safepulse.load_scenario(keys))
    metrics = result.metrics
    first_kw = metrics.baseline_kw - interval_means(result.power_kw, 2, 0, 60)[0]
    first, depth = (abs(kw or 0) / metrics.baseline_kw for kw in (first_kw, metrics.pulse_depth_kw))
    return f"{first:.0%} / {depth:.0%} / {metrics.ringing_percent:.2f}% / {metrics.echo_percent:.1f}%"


if __name__ == "__main__":
    print("| channel | " + " | ".join(COMMANDS) + " |\n" + "|---" * (len(COMMANDS) + 1) + "|")
    for name, faults in CHANNELS.items():
        print(f"| {name} | " + " | ".join(cell(keys, faults) for keys in COMMANDS.values()) + " |")
