"""What a run found: arrays, metrics and the files that hold them."""
