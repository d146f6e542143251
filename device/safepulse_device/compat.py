"""The names that let one source file serve MicroPython, CPython and mypy."""

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    Ints = array[int]
    Rows = list[Ints]
else:
    Ints = array
    Rows = list


def const(value: int) -> int:
    """MicroPython's compiler folds `NAME = const(...)` by its spelling; CPython calls this."""
    return value
