"""Coordinate ascent, the generic baselines, and their comparison."""
