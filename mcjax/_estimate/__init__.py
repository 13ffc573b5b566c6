"""Estimators: each accumulates covariances, solves them for densities, and diagnoses the result."""
