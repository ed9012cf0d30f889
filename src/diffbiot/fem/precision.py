"""The check that JAX computes in double precision."""

import jax
import numpy as np

from diffbiot.errors import InputError


def require_double_precision() -> None:
    """Refuse to go on in JAX's default single precision, which cannot reach our tolerances."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "diffbiot needs double precision, and JAX is in single precision. "
            "Start your program with:\n\n"
            "    import jax\n"
            '    jax.config.update("jax_enable_x64", True)'
        )
