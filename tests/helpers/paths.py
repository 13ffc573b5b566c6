"""Folders that the tests read."""

from pathlib import Path

TESTS = Path(__file__).parents[1]
ROOT, FIXTURES = TESTS.parent, TESTS / "fixtures"
