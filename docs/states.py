"""Draws images/states.png, the phases of safepulse_device/protocols.py: python docs/states.py"""

from pathlib import Path

from matplotlib.figure import Figure

# Each column's paths: a title, then phases with the steps between them. A step with "!" switches the relay.
COLUMNS = (
    (
        "SP-1; IDLE; sp1, if on; SP1_START; !off, and store\nthe temperature; SP1_OUT; !top edge: on; "
        "SP1_ACROSS; !bottom edge: off; SP1_BACK; !stored temperature: on; IDLE",
        "SP-1 is cancelled; SP1_OUT; cancel; SP1_UNDO; !on; IDLE",
        "SP-1 never begins; SP1_START; outside the band,\nor cancel; IDLE",
    ),
    (
        "SP-2 and the ramp; IDLE; move the top edge; SP2_APPROACH; old top edge, while off; SP2_OVERSTAY; "
        "!new top edge, or time is\nup: on, in the new band; IDLE",
        "If it was running; SP2_APPROACH; !old bottom edge: off,\nin the new band; SP2_APPROACH",
        "The hold is over; IDLE; move the bottom\nedge home; RETURNING; !next switch: in the\nowner's band; "
        "IDLE",
    ),
    (
        "SP-3, if on; IDLE; sp3; SP3_START; !off; SP3_HOLD; !after the width: on; IDLE",
        "SP-3, if off; IDLE; sp3; SP3_APPROACH; top edge; SP3_HOLD",
        "The owner goes further; SP3_START or SP3_HOLD; set point moved\nthe same way; SP3_KEPT; "
        "after the width,\nor cancel; IDLE",
    ),
    (
        "Scattering; SP3_HOLD; !after the width,\nif scattered; SCATTER_APPROACH; private mark; "
        "SCATTER_STAY; !after a private stay; IDLE",
        "After a boot or a ramp; IDLE; !first switch; SCATTER_APPROACH",
    ),
)


def draw(path: Path) -> None:
    figure = Figure(figsize=(9.6, 7.8))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.06, 4), ylim=(10.9, -0.4))
    axes.set_axis_off()
    for x, paths in enumerate(COLUMNS):
        y = 0.0
        for title, *parts in (each.split("; ") for each in paths):
            axes.text(x, y, title, weight="bold", size=11)
            for row, phase in enumerate(parts[::2]):
                box = {"boxstyle": "round", "fc": "#eee" if phase == "IDLE" else "#dcecf7", "ec": "#0072b2"}
                axes.text(x + 0.02, y + 0.4 + 0.95 * row, phase, va="center", size=10, bbox=box)
            for row, step in enumerate(parts[1::2]):
                top = y + 0.56 + 0.95 * row
                arrow = {"arrowstyle": "-|>", "color": "k", "ls": "-" if step.startswith("!") else ":"}
                axes.annotate("", (x + 0.08, top + 0.64), (x + 0.08, top), arrowprops=arrow)
                axes.text(x + 0.14, top + 0.32, step.removeprefix("!"), va="center", size=9.5)
            y += 0.95 * (len(parts) // 2) + 1.15
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    draw(Path(__file__).parent / "images/states.png")
