"""Time the stiffness of an image beside muGrid's, or with --scaling at growing sizes.

The image is smoothed noise of porosity 0.4. Exits 1 if the programs disagree. Run it on an idle
machine. muGrid's wheel has neither threads nor MPI, so it uses one core, and diffbiot uses all.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from peers import Worker
from scipy.ndimage import gaussian_filter

TOLERANCE = 1e-3
RESIDUALS = [f"{10 ** (-step / 4):.1e}" for step in range(4, 21)]  # for muGrid, loosest first
CALIBRATION = 48  # voxels along an edge


def blobs(size: int, folder: Path) -> Path:
    field = gaussian_filter(np.random.default_rng(0).normal(size=(size,) * 3), 3, mode="wrap")
    np.savez(path := folder / f"{size}.npz", is_solid=field > np.quantile(field, 0.4))
    return path


def once(script: str, *arguments: Path | str) -> Worker:
    (worker := Worker(sys.executable, script, *arguments)).close()
    return worker


def error(worker: Worker, exact: Worker) -> float:
    """The greatest of any entry, over the geometric mean of its two diagonal entries."""
    found, expected = (np.array(each.first["stiffness"]) for each in (worker, exact))
    sizes = np.sqrt(expected.diagonal())
    return (np.abs(found - expected) / np.outer(sizes, sizes)).max()


def calibrated_residuals(folder: Path) -> list[str]:
    """The loosest at which muGrid is as exact as diffbiot, and as exact as the tolerance asks."""
    image = blobs(CALIBRATION, folder)
    exact = once("with_mugrid.py", image, RESIDUALS[-1])
    goals, found = [TOLERANCE, error(once("with_grid.py", image, str(TOLERANCE)), exact)], []
    for residual in RESIDUALS:
        reached = error(once("with_mugrid.py", image, residual), exact)
        found += [residual for goal in goals[len(found) :] if reached <= goal]
        if len(found) == len(goals):
            break
    return found[::-1]


def compare(size: int, rounds: int, folder: Path) -> bool:
    residuals, image = calibrated_residuals(folder), blobs(size, folder)
    exact = once("with_grid.py", image, "1e-6")
    ours = Worker(sys.executable, "with_grid.py", image, str(TOLERANCE))
    workers = {f"diffbiot, tolerance {TOLERANCE:g}": ours} | {
        f"muGrid, residual {residual}": Worker(sys.executable, "with_mugrid.py", image, residual)
        for residual in residuals
    }
    for _ in range(rounds):
        for worker in workers.values():
            worker.evaluate()
    print(f"\nThe stiffness of an image of {size}³ voxels")
    print(
        f"{'':28}{'first, s':>9}{'warm, s':>9}{'÷ ours':>8}{'iterations':>12}{'GB':>6}{'error':>9}"
    )
    for label, worker in workers.items():
        worker.close()
        first, warm = worker.first, median(worker.times)
        print(
            f"{label:28}{first['seconds']:9.1f}{warm:9.1f}{warm / median(ours.times):8.1f}"
            f"{first['iterations']:12}{first['bytes'] / 1e9:6.1f}{error(worker, exact):9.1e}"
        )
    print("muGrid uses one core, and diffbiot all. The ratio leaves out the set-up and compiling.")
    return all(error(worker, exact) <= 2 * TOLERANCE for worker in workers.values())


def scale(sizes: list[int], mirror: str, folder: Path) -> None:
    print(f"{'voxels':>7}{'first, s':>10}{'warm, s':>9}{'iterations':>12}{'GB':>6}", end="")
    print(f"{'µs/voxel':>10}{'bytes/voxel':>13}")
    for size in sizes:
        worker = Worker(sys.executable, "with_grid.py", blobs(size, folder), str(TOLERANCE), mirror)
        worker.evaluate()
        worker.close()
        first, warm = worker.first, worker.times[0]
        print(
            f"{size:6}³{first['seconds']:10.1f}{warm:9.1f}{first['iterations']:12}"
            f"{first['bytes'] / 1e9:6.1f}{1e6 * warm / size**3:10.2f}"
            f"{first['bytes'] / size**3:13.0f}",
            flush=True,
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128, help="voxels along an edge")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument(
        "--scaling", type=int, nargs="*", metavar="SIZE", help="100 160 256 if none"
    )
    parser.add_argument("--mirror", default="", metavar="AXES", help="for --scaling, as in xyz")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.scaling is None:
            return 0 if compare(options.size, options.rounds, Path(folder)) else 1
        scale(options.scaling or [100, 160, 256], options.mirror, Path(folder))
    return 0


if __name__ == "__main__":
    sys.exit(main())
