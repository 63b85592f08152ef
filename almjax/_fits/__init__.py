"""Least squares: a trust-region method, robust losses and the covariance of the parameters."""
