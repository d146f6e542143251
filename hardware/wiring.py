"""Draws docs/images/wiring.png. Run `python hardware/wiring.py`, with schemdraw installed."""

from itertools import pairwise
from pathlib import Path

import matplotlib
import schemdraw
from schemdraw import elements as elm

Point = tuple[float, float]
LOGIC, SUPPLY, GROUND, AC = "#0072B2", "#D55E00", "#222222", "#009E73"


def wire(drawing: schemdraw.Drawing, color: str, *points: Point) -> None:
    for start, end in pairwise(points):
        drawing.add(elm.Line().at(start).to(end).color(color))


def text(drawing: schemdraw.Drawing, at: Point, words: str, align: str = "center", size: int = 11) -> None:
    drawing.add(elm.Label().at(at).label(words, halign=align, valign="center", fontsize=size, ofst=0))


def box(
    drawing: schemdraw.Drawing,
    title: str,
    low: Point,
    high: Point,
    left: dict[str, float] | None = None,
    right: dict[str, float] | None = None,
) -> None:
    """`left` and `right` give each terminal's name and height."""
    wire(drawing, "#777777", low, (high[0], low[1]), high, (low[0], high[1]), low)
    text(drawing, ((low[0] + high[0]) / 2, high[1] + 0.35), title, size=12)
    for name, y in (left or {}).items():
        text(drawing, (low[0] + 0.15, y), name, "left")
    for name, y in (right or {}).items():
        text(drawing, (high[0] - 0.15, y), name, "right")


def resistor(drawing: schemdraw.Drawing, x: float, top: float, bottom: float, value: str) -> None:
    drawing.add(elm.Resistor().endpoints((x, top), (x, bottom)).dot().idot())
    text(drawing, (x + 0.35, (top + bottom) / 2), value, "left")


def draw(drawing: schemdraw.Drawing) -> None:
    box(drawing, "DS18B20", (0, 5.5), (2, 10.5), right={"VDD": 10, "DQ": 8, "GND": 6})
    box(
        drawing,
        "ESP32 board",
        (5, 4.5),
        (9, 10.5),
        left={"3V3": 10, "sensor pin": 8, "GND": 6},
        right={"5V": 10, "relay pin": 8, "GND": 6},
    )
    for y, color in ((10, SUPPLY), (8, LOGIC), (6, GROUND)):
        wire(drawing, color, (2, y), (5, y))
        wire(drawing, color, (9, y), (13.5, y))
    resistor(drawing, 3, 10, 8, "4.7 kΩ")
    resistor(drawing, 11.6, 8, 6, "10 kΩ")

    box(
        drawing,
        "Relay module, active high",
        (13.5, 5.5),
        (17.5, 10.5),
        left={"VCC": 10, "IN": 8, "GND": 6},
        right={"NO": 9, "COM": 6.5},
    )
    drawing.add(elm.Switch().endpoints((15.8, 6.5), (15.8, 9)).color(AC))
    wire(drawing, AC, (15.8, 9), (16.3, 9))
    wire(drawing, AC, (15.8, 6.5), (16.3, 6.5))

    terminals = {"W  heat": 10, "Y  cool": 9, "G  fan": 8, "R  24 VAC": 6.5, "C  common": 1.5}
    box(drawing, "Furnace or air handler", (21.5, 1), (24.5, 10.5), left=terminals)
    wire(drawing, AC, (17.5, 9), (21.5, 9))
    wire(drawing, AC, (20.5, 9), (20.5, 8), (21.5, 8))
    text(drawing, (19.5, 10), "to heat: NO to W,\nnot to Y and G", size=10)
    wire(drawing, AC, (17.5, 6.5), (19.5, 6.5))
    drawing.add(elm.Fuse().endpoints((19.5, 6.5), (21.5, 6.5)).color(AC))
    text(drawing, (20.5, 5.9), "2 A")

    box(
        drawing,
        "Isolated 24 VAC to 5 V supply",
        (13.5, 1),
        (17.5, 3.5),
        left={"0 V": 3, "+5 V": 1.5},
        right={"AC": 3, "AC ": 1.5},
    )
    wire(drawing, AC, (18.7, 6.5), (18.7, 3), (17.5, 3))
    wire(drawing, AC, (17.5, 1.5), (21.5, 1.5))
    wire(drawing, GROUND, (10.8, 6), (10.8, 3), (13.5, 3))
    wire(drawing, SUPPLY, (9.9, 10), (9.9, 1.5), (13.5, 1.5))
    for joint in ((20.5, 9), (18.7, 6.5), (10.8, 6), (9.9, 10)):
        drawing.add(elm.Dot().at(joint))
    notes = (
        "Wires join only at dots.\n"
        "Active-low module: the 10 kΩ goes to 3V3, not GND.\n"
        "24 VAC only. Never connect mains."
    )
    text(drawing, (0, 2.3), notes, "left")


if __name__ == "__main__":
    matplotlib.use("agg")
    sheet = schemdraw.Drawing(show=False)
    sheet.config(lw=1.5, bgcolor="white", margin=0.4)
    draw(sheet)
    sheet.save(str(Path(__file__).parents[1] / "docs/images/wiring.png"), transparent=False, dpi=100)
