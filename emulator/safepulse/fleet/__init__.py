"""Thermostats by the million: the device's own controller against simulated houses."""
