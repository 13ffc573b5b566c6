"""Choosing sampling times that may lie anywhere between the Nyquist instants."""
