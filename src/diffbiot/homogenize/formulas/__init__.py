"""Shape derivatives from formulas derived by hand, with no automatic differentiation inside.

They share the solved fields with `stationary.py`, and nothing else, so each checks the other.
"""
