"""The stiffness of an image by diffbiot. The arguments after it are the tolerance and mirrors."""

import sys
from typing import Any

import jax
import numpy as np
from protocol import Evaluate, peak_bytes, serve

import diffbiot as db
from diffbiot.homogenize.voigt import to_voigt


def set_up(arrays: dict[str, np.ndarray]) -> Evaluate:
    image = db.Voxels(arrays["is_solid"], fluid=False, mirror="".join(sys.argv[3:]))
    solid, tolerance = db.isotropic(young=1.0, poisson=0.3), float(sys.argv[2])
    homogenize = db.GridHomogenizer(image, solid, only=["stiffness"], tolerance=tolerance)

    def evaluate() -> dict[str, Any]:
        solution = homogenize.solve()
        stiffness = to_voigt(np.asarray(solution.biot.stiffness))
        return {"stiffness": stiffness, "iterations": solution.iterations[0], "bytes": peak_bytes()}

    return evaluate


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    serve(set_up, dict)
