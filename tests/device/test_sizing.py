"""The boot's sizing of Python's heap, against a model of how MicroPython grows it (py/gc.c).

No package offers an ESP32 to run, so this guards the arithmetic. The reference has the figures from a chip.
"""

import runpy
import sys
from types import SimpleNamespace

import pytest

from safepulse_device import memory
from support.tools import ROOT


class Chip:
    """Areas are [the system's block or None, size, bytes in use]."""

    def __init__(self, first_bytes, blocks):
        self.blocks, self.areas = list(blocks), [[None, first_bytes, 5_000]]

    def largest(self):
        best = max(self.blocks)
        return best - best % (1 << max(best.bit_length() - 5, 0))  # the allocator's classes of size

    def room(self, area):
        return area[1] * 125 // 128 - area[2]

    def take(self, size):
        area = next((area for area in self.areas if self.room(area) >= size), None)
        if area is None:
            needed = size + max(2_048, size * 13 // 512)
            if self.largest() < needed:
                raise MemoryError
            grown = min(self.largest(), max(sum(area[1] for area in self.areas), needed))
            block = self.blocks.index(max(self.blocks))
            self.blocks[block] -= grown
            self.areas.append(area := [block, grown, 0])
        area[2] += size
        return SimpleNamespace(close=lambda: area.__setitem__(2, area[2] - size))

    def collect(self):
        for area in [area for area in self.areas if not area[2]]:
            self.areas.remove(area)
            self.blocks[area[0]] += area[1]

    def mem_alloc(self):
        return sum(area[2] for area in self.areas)

    def mem_free(self):
        return sum(map(self.room, self.areas)) + self.largest()

    def idf_heap_info(self, kind):
        return [(0, sum(self.blocks), self.largest(), 0)]


def sized(chip, monkeypatch, cause="power"):
    """The heap's bytes, and whether the board reset itself."""
    resets = []
    machine = SimpleNamespace(SOFT_RESET="soft", reset_cause=lambda: cause, reset=lambda: resets.append(1))
    chip.HEAP_DATA = 4
    monkeypatch.setitem(sys.modules, "esp32", chip)
    monkeypatch.setitem(sys.modules, "machine", machine)
    monkeypatch.setattr(memory, "gc", chip)
    names = runpy.run_path(str(ROOT / "device/safepulse_device/sizing.py"))
    names["size_heap"].__globals__.update(names, gc=chip, BytesIO=chip.take, _anchor=lambda: chip.take(8_192))
    names["size_heap"]()
    chip.collect()
    return chip.mem_alloc() + chip.mem_free() - chip.largest(), bool(resets)


@pytest.mark.parametrize(
    ("first_bytes", "blocks"),
    [
        (57_344, [112_960, 14_600, 9_000, 6_400]),
        (65_536, [115_624, 26_108, 10_160, 5_664]),
        (65_536, [145_688, 4_360, 5_692]),
        (65_536, [114_000, 60_000, 10_000]),
        (65_536, [250_000, 32_000, 21_000]),
    ],
    ids=["esp32", "c3 on 1.27", "c3 on 1.23", "two large blocks", "one very large"],
)
def test_the_heap_grows_by_what_it_lacks_and_the_rest_goes_back(first_bytes, blocks, monkeypatch):
    chip = Chip(first_bytes, blocks)
    heap_bytes, has_reset = sized(chip, monkeypatch, "soft")
    assert 79_000 <= heap_bytes <= memory.HEAP_BYTES + max(blocks) // 16 and not has_reset
    assert len(chip.areas) == 2 and sum(chip.blocks) == sum(blocks) - chip.areas[1][1]


def test_a_chip_with_psram_doubles_its_heap_at_once(monkeypatch):
    assert sized(Chip(65_536, [8_000_000, 250_000]), monkeypatch) == (128_000, False)


@pytest.mark.parametrize("cause", ["soft", "power"])
def test_with_too_little_to_divide_only_a_soft_reset_is_made_a_hard_one(cause, monkeypatch):
    heap_bytes, has_reset = sized(Chip(57_344, [62_000, 3_000]), monkeypatch, cause)
    assert heap_bytes < 70_000 and has_reset == (cause == "soft")
