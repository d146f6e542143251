"""Ways to run a scenario: whole, a step at a time, or swept over seeds and values."""
