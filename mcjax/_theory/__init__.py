"""Predicting an estimator without running it. docs/derivations.md derives what is here."""
