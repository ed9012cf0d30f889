"""Checks of gradients against independent methods."""
