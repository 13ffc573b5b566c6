"""Assertions that several folders make."""


def check_agreement(study, exact, limit=4.8):
    """4.8 standard errors is passed by chance once in a million."""
    assert (abs(study.mean - exact.mean) < limit * study.mean_stderr).all()
    assert (abs(study.variance - exact.variance) < limit * study.variance_stderr).all()
    assert (abs(study.covariance - exact.covariance) < limit * study.covariance_stderr).all()
