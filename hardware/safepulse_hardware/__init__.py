"""Flashing, the serial link and the virtual board. Internal."""
