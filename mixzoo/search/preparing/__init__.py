"""What a search settles before its first ascent: each column's model, its coordinates and its priors."""
