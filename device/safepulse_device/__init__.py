"""All that runs on the board. Plain MicroPython, which CPython and Numba also run."""
