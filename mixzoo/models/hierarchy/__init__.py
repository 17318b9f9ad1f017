"""A user's prior on one parameter of a zoo model, as a small Pyro model of its own."""
