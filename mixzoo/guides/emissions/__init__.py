"""The closed-form updates of each emission. The files mirror those of `mixzoo.models.emissions`."""
