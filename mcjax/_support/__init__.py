"""Small tools that know nothing of spectra: checks, numerics, random draws, devices and XLA."""
