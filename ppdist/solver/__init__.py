"""The linear-Gaussian problem to which every model reduces once its covariance parameters are given."""
