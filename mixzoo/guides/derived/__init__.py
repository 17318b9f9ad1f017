"""Coordinate-ascent updates that are read off a recorded Pyro model."""
