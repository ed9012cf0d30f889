"""Amortized inverse design: a network from properties to a design. See docs/training.md."""
