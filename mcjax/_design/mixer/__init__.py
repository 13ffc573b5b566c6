"""Learning the chips of a modulated wideband converter."""
