"""Periodic cells and the maps that deform them."""
