"""Predicting an estimator without running it.

Throughout, L is the period, q the number of channels, N the length and c the offsets. r(τ) = E
x(n + τ) x*(n), so channels a and b, which lie d = c_a − c_b apart, have the cross-correlation
r_d(t) = r(tL + d). `isserlis` has the sum that the other modules evaluate.
"""
