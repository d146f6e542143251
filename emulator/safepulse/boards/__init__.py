"""The files that the board commands read and write."""
