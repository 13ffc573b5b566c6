"""Choosing a sampler: its offsets and its delay filters."""
