"""The one reader of every table: weather, devices, draws, targets, signals and records."""
