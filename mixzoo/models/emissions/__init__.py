"""Models of how a component generates a row's cells."""
