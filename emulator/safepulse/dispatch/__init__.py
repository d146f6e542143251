"""Keeps the operator's promises to the grid. `dispatcher` is the loop, and the place to start reading."""
