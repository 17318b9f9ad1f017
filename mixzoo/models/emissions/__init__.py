"""The stories of how a component generates a row's cells."""
