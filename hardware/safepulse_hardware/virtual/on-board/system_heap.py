# mypy: ignore-errors
"""Stands in for `esp32`, to report a system's heap of a given size. Nothing is taken from it."""

HEAP_DATA = 4
free_bytes = 0


def idf_heap_info(kind: int) -> list:
    return [(free_bytes, free_bytes, 0, free_bytes)]  # with no largest block, as Python's heap cannot grow
