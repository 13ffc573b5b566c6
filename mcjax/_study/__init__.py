"""Measuring an estimator by simulation."""
