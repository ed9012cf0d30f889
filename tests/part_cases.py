"""One small mesh for most tests of parts: whatever its shape and patches, it compiles once."""

import numpy as np

import diffbiot as db
from diffbiot.homogenize.voigt import from_voigt
from diffbiot.macro.mesh import box_mesh

SIZE, DIVISIONS = (1.0, 1.0, 3.0), (2, 1, 6)
COUNT = 12
WALLS = db.Patch(group=["xmin", "xmax", "ymin", "ymax"], roller=True)


def block(patches, *, size=SIZE, moved=lambda points: points, regions=None, **options):
    points, elements, sides = box_mesh(size, DIVISIONS, 0)
    return db.Part(moved(points), elements, regions, groups=sides, patches=patches, **options)


def material(young=1.0, poisson=0.25, coupling=0.8, storage=0.1, permeability=1.0):
    stiffness = from_voigt(np.asarray(db.isotropic(young, poisson).stiffness))
    mobile = permeability * np.eye(3) if np.ndim(permeability) == 0 else permeability
    return db.Biot(stiffness, coupling * np.eye(3), np.float64(storage), mobile, np.float64(0.3))


def random_material(seed, *batch):
    generator = np.random.default_rng(seed)

    def definite(size):
        roots = generator.normal(size=(*batch, size, size))
        return roots @ roots.mT / size + np.eye(size)

    stiffness = np.vectorize(from_voigt, signature="(6,6)->(3,3,3,3)")(definite(6))
    storage = generator.uniform(0.1, 0.2, batch)
    return db.Biot(stiffness, 0.3 * definite(3), storage, definite(3), storage)


def jostled(points):
    return points + np.random.default_rng(0).uniform(-0.08, 0.08, points.shape)


def busy_part():
    """Every kind of condition at once, with drains that touch."""
    patches = {
        "base": db.Patch(group="zmin", displacement=(0.01, -0.02, 0.03), pressure=1.0),
        "outlet": db.Patch(group="zmax", traction=(0.1, 0.05, -0.2), pressure=0.5),
        "beside": db.Patch(group="xmax", z=(1.8, 4), pressure=0.5),
        "well": db.Patch(group="xmin", flux=-0.2, normal_traction=0.05),
    }
    forces = {"body_force": (0.02, 0, -0.1), "fluid_force": (0.1, 0.2, -0.3)}
    return block(patches, moved=jostled, viscosity=2.0, cell_size=0.7, **forces)
