"""How often a signal is found: series of studies that count the scores past each threshold."""
