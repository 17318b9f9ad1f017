"""What is done with a derived guide: its equations, linear response, and SVI."""
