"""Generative models and their priors: Pyro only, no inference."""
