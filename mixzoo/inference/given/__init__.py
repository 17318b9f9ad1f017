"""Taking in a finished guide that was made elsewhere."""
