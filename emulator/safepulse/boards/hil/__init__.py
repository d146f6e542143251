"""Hardware in the loop: a house on the host, the thermostat on a board."""
