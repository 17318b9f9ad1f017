"""Distances, linkage, k-means and its constrained forms."""
