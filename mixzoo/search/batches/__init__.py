"""Learning from batches: a step for each, and new components for rows that none explains."""
