"""The estimator, in three stages: align the channels, take their covariance, solve."""
