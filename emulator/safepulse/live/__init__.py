"""A fleet that runs by the wall clock and obeys what it hears."""
