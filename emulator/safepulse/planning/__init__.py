"""From a wanted power shape to the broadcasts that make it."""
