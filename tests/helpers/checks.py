"""Assertions that several folders make."""

import numpy as np


def check_agreement(study, exact, limit=4.8, figures=("mean", "variance", "covariance")):
    """4.8 standard errors is passed by chance once in a million."""
    for name in figures:
        gap = np.asarray(getattr(study, name)) - np.asarray(getattr(exact, name))
        assert (abs(gap) < limit * np.asarray(getattr(study, f"{name}_stderr"))).all(), name
