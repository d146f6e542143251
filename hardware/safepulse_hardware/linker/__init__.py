"""Links the firmware's many small modules into a few, because MicroPython loads code into its heap.

Every module, import and named constant costs heap on a board. Linking writes constants in as literals,
leaves out what only the host uses, writes out the smallest functions, shortens names and joins the rest.
"""

from safepulse_hardware.linker.units import link

__all__ = ["link"]
