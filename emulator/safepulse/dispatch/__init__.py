"""Plays plans to a real fleet: durably, steered by a meter, and on request."""
