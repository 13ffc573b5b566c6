"""Predicting an estimator without running it. docs/mathematics.md derives what is here."""
