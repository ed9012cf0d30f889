"""The two cell problems, their coefficients and their derivatives."""
