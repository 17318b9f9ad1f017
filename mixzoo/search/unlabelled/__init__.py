"""The default search without labels: which model, how many components, which clusters, and how surely."""
