"""Choosing whole offsets: a descent on coset weights, then discrete searches."""
