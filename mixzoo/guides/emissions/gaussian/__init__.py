"""Gaussian emissions: each shape of covariance, under each kind of prior."""
