"""The two heaps: Python's, and the system's, from which Wi-Fi and TLS take their buffers."""

import gc
import sys

from safepulse_device.compat import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

HEAP_BYTES = const(80_000)  # of Python's heap. On an ESP32, any more would leave TLS under 32 KB to spare
FREE = const(1)  # columns of `esp32.idf_heap_info`
LARGEST_BLOCK = const(2)
SHORTAGE = "out of memory"


def system_bytes(column: int) -> list[int]:
    """For each region of the system's heap. Empty where there is no such heap, as on the virtual board."""
    try:
        import esp32
    except ImportError:
        return []
    return [region[column] for region in esp32.idf_heap_info(esp32.HEAP_DATA)]


def unused_bytes() -> int:
    """In Python's heap. From 1.21 on, `mem_free` adds the block that the heap could still take."""
    blocks = system_bytes(LARGEST_BLOCK) if sys.implementation.version >= (1, 21) else None
    return gc.mem_free() - max(blocks or (0,))


def is_shortage(error: Exception) -> bool:
    """As MicroPython, lwIP, mbedTLS and the Wi-Fi driver spell it."""
    text = (type(error).__name__ + str(error)).lower()
    return "mem" in text or "nobufs" in text or "alloc" in text or "0x0101" in text


def forget(module: str) -> None:
    """Lets the heap have back the code of one of this package's modules, until it is next imported."""
    module = "safepulse_device." + module
    if sys.modules.pop(module, None):
        package, name = module.rsplit(".", 1)
        delattr(sys.modules[package], name)


class Gauge:
    """The chip's own low-water mark is of no use, as `sizing` takes nearly all memory for a moment."""

    def __init__(self) -> None:
        self._lowest_bytes: int | None = None

    def look(self) -> int | None:
        """What is free in the system's heap."""
        regions = system_bytes(FREE)
        if not regions:
            return None
        self._lowest_bytes = min(sum(regions), self._lowest_bytes or sum(regions))
        return sum(regions)

    def report(self) -> "dict[str, Any]":
        gc.collect()
        return {
            "heap_used_bytes": gc.mem_alloc(),
            "heap_bytes": unused_bytes() + gc.mem_alloc(),
            "system_free_bytes": self.look(),
            "system_lowest_bytes": self._lowest_bytes,
        }


GAUGE = Gauge()
