"""Mesh files, case files, results and checkpoints."""
