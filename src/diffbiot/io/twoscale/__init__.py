"""The files and the progress of a two-scale design."""
