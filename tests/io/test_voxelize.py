"""Sampling STL files and meshes, against the shapes' own inequalities."""

import meshio
import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay

import diffbiot as db

CORNERS = np.array([(x, y, z) for x in (0, 1) for y in (0, 1) for z in (0, 1)], dtype=float)


def hull(points):
    """The triangles round some points, facing outwards."""
    found = ConvexHull(points)
    corners = points[found.simplices]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    is_inward = (normals * found.equations[:, :3]).sum(axis=1) < 0
    return np.where(is_inward[:, None, None], corners[:, ::-1], corners)


def centres(shape, low=0.0, high=1.0):
    return low + (high - low) * (np.moveaxis(np.indices(shape), 0, -1) + 0.5) / shape


def as_text(corners):
    facet = "facet normal 0 0 0\n outer loop\n" + "  vertex %.7e %.7e %.7e\n" * 3
    facets = [facet % tuple(own.ravel()) + " endloop\nendfacet\n" for own in corners]
    return f"solid vertex 1\n{''.join(facets)}endsolid\n"


def as_binary(corners, count=None):
    facets = [bytes(12) + own.astype("<f4").tobytes() + bytes(2) for own in corners]
    count = len(corners) if count is None else count
    return b"solid, though binary".ljust(80) + count.to_bytes(4, "little") + b"".join(facets)


@pytest.fixture
def sample(tmp_path):
    def run(content, voxels=8, **options):
        path = tmp_path / "body.STL"
        path.write_bytes(content if isinstance(content, bytes) else as_binary(content))
        return db.voxelize(path, voxels, **options)

    return run


HOLLOW = np.vstack([hull(CORNERS), hull(0.25 + CORNERS / 2)[:, ::-1]])
CAVITY = np.abs(centres((8, 8, 8)) - 0.5).max(axis=-1) < 0.25
TEXT = as_text(HOLLOW)


def with_t_junction(corners):
    (a, b, c), rest = corners[0], corners[1:]
    cuts = [a + share * (b - a) for share in (0, 1 / 3, 0.7, 1)]
    return np.vstack([[[cuts[i], cuts[i + 1], c] for i in range(3)], rest])


SAVED = {
    "binary": as_binary(HOLLOW),
    "padded": as_binary(HOLLOW) + b"\r\n",
    "uncounted": as_binary(HOLLOW, count=0),
    "text": TEXT.encode(),
    "windows": TEXT.upper().replace("\n", "\r\n").encode("utf-16"),
    "commas": TEXT.replace(".", ",").encode(),
    "inside out": as_binary(HOLLOW[:, ::-1]),
    "repeated": as_binary(np.vstack([HOLLOW, HOLLOW[:2]])),
    "rounded": as_binary(HOLLOW + 1e-6 * np.random.default_rng(0).random(HOLLOW.shape)),
    "t-junction": as_binary(with_t_junction(HOLLOW)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED)
def test_an_stl_reads_the_same_however_it_was_saved(sample, form):
    image = sample(SAVED[form])
    assert (image.is_fluid == CAVITY).all()
    assert image.voxel_size == pytest.approx((1 / 8,) * 3, rel=1e-5)


@pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")
@pytest.mark.parametrize("seed", range(4))
def test_rays_through_edges_and_vertices_count_once(sample, monkeypatch, seed):
    """Every vertex is a voxel's centre. A centre on the surface may fall on either side."""
    monkeypatch.setattr("diffbiot.geometry.sampling._OFF_CENTRE", 0.0)
    points = np.random.default_rng(seed).integers(16, size=(12, 3)) + 0.5
    points[:2] = [[0.5] * 3, [15.5] * 3]
    image = sample(hull(points), 16, lattice=16 * np.eye(3))
    planes = ConvexHull(points).equations
    depth = (centres((16,) * 3, high=16) @ planes[:, :3].T + planes[:, 3]).max(axis=-1)
    is_clear = np.abs(depth) > 1e-9
    assert (image.is_fluid == (depth > 0))[is_clear].all()


def test_bodies_may_overlap_and_reach_into_the_next_cell(sample):
    bars = np.vstack([hull(CORNERS * [1, 0.5, 0.5]), hull(CORNERS * [0.5, 0.5, 1])])
    with pytest.warns(db.DiffbiotWarning, match="overlap"):
        image = sample(bars, mirror=True)
    assert image.shape == (8, 4, 8) and image.porosity == 0.25 and all(image.mirror)
    long = sample(hull(CORNERS * [0.5, 0.5, 1.5]), lattice=np.eye(3), fluid=1)
    assert long.is_fluid[2:6, 2:6].all() and long.porosity == 0.25


def test_flipped_triangles_and_too_few_voxels_get_a_warning(sample):
    with pytest.warns(db.DiffbiotWarning, match="face the wrong way"):
        assert (sample(np.vstack([HOLLOW[:3, ::-1], HOLLOW[3:]])).is_fluid == CAVITY).all()
    with pytest.warns(db.DiffbiotWarning, match="not its true 87.5 %"):
        sample(HOLLOW, 3)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (as_binary(HOLLOW[1:]), {}, "not closed.*3 edges.*watertight"),
        (as_binary(HOLLOW)[:-60], {}, "truncated.*states 24 triangles and holds 22"),
        (TEXT[:-40].encode(), {}, "truncated"),
        (b"solid a\nendsolid a\n", {}, "no triangles"),
        (as_binary(HOLLOW * np.nan), {}, "NaN"),
        (as_binary(HOLLOW), {"voxels": 5000}, "to 1024"),
        (as_binary(HOLLOW), {"fluid": 2}, "no region 2"),
        (as_binary(HOLLOW), {"lattice": [[1, 0, 0], [0.5, 1, 0], [0, 0, 1]]}, "along x, y and z"),
    ],
    ids=range(8),
)
def test_refusals(sample, content, options, words):
    with pytest.raises(db.InputError, match=words):
        sample(content, **options)


@pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_mesh_whose_faces_do_not_match_keeps_its_regions(tmp_path, dimension):
    random = np.random.default_rng(0)
    points = np.vstack([np.unique(CORNERS[:, :dimension], axis=0), random.random((30, dimension))])
    points[-1, 0] = 0
    mesh = Delaunay(points)
    regions = random.choice([4, 7, 9], len(mesh.simplices))
    cells = [("tetra" if dimension == 3 else "triangle", mesh.simplices)]
    path, in_space = tmp_path / "cell.vtu", np.pad(points, [(0, 0), (0, 3 - dimension)])
    meshio.Mesh(in_space, cells, cell_data={"region": [regions]}).write(path)
    with pytest.raises(db.MeshError, match=r"(?s)not periodic.*--voxels"):
        db.read_cell(path, fluid=7)

    image = db.voxelize(path, 15, fluid=7)
    expected = regions[mesh.find_simplex(centres((15,) * dimension))]
    found = np.array([0, 4, 7, 9])[image.regions].reshape(expected.shape)
    assert (found != expected).mean() < 0.005 and image.is_planar == (dimension == 2)


def test_a_curved_cell_is_sampled_on_its_curves():
    image = db.voxelize(db.cells.pipe(radius=0.3, resolution=1), 24)
    distances = [np.hypot(*np.delete(centres((24,) * 3) - 0.5, axis, -1).T).T for axis in range(3)]
    assert any((image.is_fluid == (distance < 0.3)).all() for distance in distances)
