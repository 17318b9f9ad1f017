"""BayesianMixture's default search with labels: moves, cross-validation and calibration."""
