"""Biot's equations on a part."""
