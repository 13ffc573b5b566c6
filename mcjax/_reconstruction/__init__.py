"""The Nyquist-rate record behind multi-coset samples, by the Wiener estimate."""
