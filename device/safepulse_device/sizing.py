"""Gives Python's heap its final size at the boot, so that the rest of the chip's memory is left to TLS.

The heap starts smaller than the firmware. When it is full, MicroPython doubles it, or takes the system's
largest free block if that is less (`gc_try_add_heap` in py/gc.c). A doubled heap leaves an ESP32 no room for
a handshake. So this holds all but a block of the right size, makes the heap grow, and lets go.
"""

import gc
from io import BytesIO

import machine

from safepulse_device.compat import const
from safepulse_device.memory import HEAP_BYTES, LARGEST_BLOCK, system_bytes, unused_bytes

_PIECE_BYTES = const(4_096)
_PLENTY_BYTES = const(500_000)  # a chip with PSRAM can afford the doubling


def _largest_block_bytes() -> int:
    return max(system_bytes(LARGEST_BLOCK) or (0,))


def _missing_bytes() -> int:
    gc.collect()
    return HEAP_BYTES - unused_bytes() - gc.mem_alloc()


def _anchor() -> object:
    anchor = [0] * (_PIECE_BYTES // 2)  # of four bytes each, so more than the heap has left
    while len(anchor) > 8:  # a list shrinks in place; one of a single block would count as nothing
        anchor.pop()
    return anchor


def _grow(wanted_bytes: int) -> object:
    held = []  # closing a stream frees it at once, where a stray pointer could keep a bytearray alive
    try:
        while unused_bytes() > 2 * _PIECE_BYTES:
            held.append(BytesIO(_PIECE_BYTES))
        # Only an area that is larger than the whole heap is given the size that is asked for.
        spared_bytes = wanted_bytes if _largest_block_bytes() > HEAP_BYTES + _PIECE_BYTES else 0
        most_bytes = (
            wanted_bytes + _largest_block_bytes() // 16
        )  # a block's size is rounded down by that much
        while most_bytes < (block_bytes := _largest_block_bytes()) < _PLENTY_BYTES:
            area_bytes, spared_bytes = block_bytes - spared_bytes, 0
            held.append(BytesIO(area_bytes - max(2_048, area_bytes // 40) - 64))  # less its tables
        return _anchor()
    except MemoryError:
        return None
    finally:
        for piece in held:
            piece.close()


def size_heap() -> object:
    """Returns an object to keep for good: MicroPython gives back an area of its heap that is empty."""
    if not _largest_block_bytes() or _missing_bytes() < _PIECE_BYTES:
        return None
    anchor = _grow(_missing_bytes() * 40 // 39)  # an area's tables take a fortieth
    # After Ctrl-D, the Wi-Fi driver's buffers may leave no block that is large enough to divide.
    if _missing_bytes() > _PIECE_BYTES and machine.reset_cause() == machine.SOFT_RESET:
        machine.reset()
    return anchor
