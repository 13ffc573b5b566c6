"""Readers of recordings, a module for each of other people's formats. Start at `opening`."""
