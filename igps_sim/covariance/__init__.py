"""Covariance analysis: the accuracy of the best linear estimator, computed from the error budget without trials."""
