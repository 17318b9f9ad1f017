"""Generative stories and their priors: Pyro only, no inference."""
