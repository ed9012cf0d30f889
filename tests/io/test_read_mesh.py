import meshio
import numpy as np
import pytest
from grids import channel, grid

from diffbiot import DiffbiotWarning, InputError, MeshError, make_cell, read_cell, write_cell
from diffbiot.fem.elements import TETRA
from diffbiot.geometry.cell import topology_of

POINTS, ELEMENTS, REGIONS = grid(channel(), TETRA)
CLEAN = topology_of(make_cell(POINTS, ELEMENTS, REGIONS, fluid=2))
WRITERS = {
    "a.vtu": {},
    "ascii.vtu": {"binary": False},
    "a.vtk": {},
    "ascii.vtk": {"binary": False},
    "old.vtk": {"binary": False, "file_format": "vtk42"},
    "a.xdmf": {},
    "ascii.xdmf": {"data_format": "XML"},
    "ascii.mesh": {},
    "a.meshb": {},
    "a.msh": {"file_format": "gmsh22"},
    "ascii.msh": {"file_format": "gmsh22", "binary": False},
}
TEXTS = [name for name in WRITERS if name.startswith(("ascii", "old"))]


def save(path, **arrays):
    """Two blocks of tetrahedra, between leftover lines and triangles."""
    blocks = [("line", ELEMENTS[:2, :2]), ("tetra", ELEMENTS[:50])]
    blocks += [("triangle", ELEMENTS[:3, :3]), ("tetra", ELEMENTS[50:])]
    data = {
        name: [0 * values[:2] + 8, values[:50], 0 * values[:3] + 9, values[50:]]
        for name, values in arrays.items()
    }
    meshio.write(path, meshio.Mesh(POINTS, blocks, cell_data=data), **WRITERS[path.name])
    return path


@pytest.mark.parametrize("name", WRITERS)
def test_formats_that_meshio_writes_whole_and_cut_short(name, tmp_path, capfd):
    path = save(tmp_path / name, mat_id=REGIONS)
    capfd.readouterr()
    assert topology_of(read_cell(path, fluid=[2])) == CLEAN
    assert read_cell(path).fluid == ()
    content = path.read_bytes()
    for share in (0, 0.01, 0.2, 0.5, 0.7, 0.97):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(MeshError, match=r"empty|truncated"):
            read_cell(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", [*TEXTS, "ours.inp"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_saved_on_windows(name, encoding, tmp_path):
    if name in WRITERS:
        save(tmp_path / name, region=REGIONS)
    else:
        write_cell(make_cell(POINTS, ELEMENTS, REGIONS), tmp_path / name)
    path = tmp_path / f"Ma céllule {name.upper()}"
    path.write_text((tmp_path / name).read_text(), encoding=encoding, newline="\r\n")
    assert topology_of(read_cell(str(path), fluid=[2])) == CLEAN


@pytest.mark.parametrize(
    "arrays",
    [
        {"Anything": REGIONS.astype(np.float32), "quality": np.linspace(0, 1, len(REGIONS))},
        {"region": REGIONS, "mat_id": REGIONS, "vtkOriginalCellIds": np.arange(len(REGIONS))},
        {"gmsh:physical": 0 * REGIONS, "gmsh:geometrical": REGIONS},
        {"gmsh:physical": REGIONS, "gmsh:geometrical": 3 - REGIONS, "rank": 0 * REGIONS},
    ],
)
@pytest.mark.filterwarnings("error")
def test_one_real_candidate_is_taken_quietly(arrays, tmp_path):
    assert topology_of(read_cell(save(tmp_path / "a.vtu", **arrays), fluid=2)) == CLEAN


def test_several_candidates(tmp_path):
    path = save(tmp_path / "a.vtu", material=REGIONS, region=3 - REGIONS, size=REGIONS / 3)
    with pytest.raises(InputError, match=r"'material', 'region'\. Choose one with region_array"):
        read_cell(path, fluid=2)
    assert topology_of(read_cell(path, fluid=2, region_array="MATERIAL")) == CLEAN
    with pytest.raises(InputError, match="no region array 'phase'"):
        read_cell(path, region_array="phase")
    with pytest.raises(InputError, match="whole number"):
        read_cell(path, region_array="size")
    with pytest.warns(DiffbiotWarning, match="from the array 'region', not from 'rank'"):
        read_cell(save(path, rank=3 - REGIONS, region=REGIONS))


def test_elements_that_meshio_would_skip_do_not_become_voids(tmp_path):
    path = save(tmp_path / "ascii.vtu", region=REGIONS)
    path.write_text(
        path.read_text().replace("10\n10\n10\n\n</DataArray>", "10\n10\n2\n</DataArray>")
    )
    with pytest.raises(MeshError, match="unsupported type"):
        read_cell(path)


def test_mixed_kinds_and_bad_paths(tmp_path):
    blocks = [("tetra", ELEMENTS), ("hexahedron", grid(channel())[1])]
    meshio.write(tmp_path / "mixed.vtu", meshio.Mesh(POINTS, blocks))
    (tmp_path / "a.step").write_text("solid")
    for name, message in {
        "mixed.vtu": "mixes tetra and hexahedron",
        "a.step": "extension",
        "missing.msh": "missing.msh does not exist",
        "": "folder",
    }.items():
        with pytest.raises(InputError, match=message):
            read_cell(tmp_path / name)


ASSEMBLY = """*Heading
** As a preprocessor writes it
*Part, name=Cell
*Include, input=parts\\nodes.inp
*Element, type=C3D8R
11, 1, 7, 10, 4, 2, 8, 11, 5
12, 2, 8, 11, 5,
    3, 9, 12, 6
*Elset, elset=Everything, generate
11, 12, 1
*Elset,
 elset="Pore water"
12,
*Solid Section, elset=everything, material=Steel
,
*End Part
*Assembly, name=Assembly
*Instance, name=Cell-1, part=Cell
1., 0., 0.
0., 0., 0., 0., 1., 0., 90.
*End Instance
*Node
1, 5., 5., 5.
*End Assembly
"""


def test_an_abaqus_assembly_with_a_turned_instance(tmp_path):
    points = grid([[[1, 2]]])[0] * [1, 2, 3]
    rows = (f"{tag}, {x}, {y}, {z}" for tag, (x, y, z) in enumerate(points, start=1))
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "nodes.inp").write_text("\n".join(["*Node", *rows]))
    (tmp_path / "a.inp").write_text(ASSEMBLY)
    cell = read_cell(tmp_path / "a.inp", fluid="pore water")
    assert np.allclose(cell.lattice, np.diag([3, 2, 1]))
    assert topology_of(cell).is_fluid.tolist() == [False, True]


@pytest.mark.parametrize("binary", [True, False])
def test_gmsh_4_with_element_data_and_no_entities(binary, tmp_path):
    mesh = meshio.Mesh(POINTS, [("tetra", ELEMENTS)], cell_data={"region": [REGIONS]})
    meshio.write(tmp_path / "a.msh", mesh, file_format="gmsh", binary=binary)
    assert topology_of(read_cell(tmp_path / "a.msh", fluid=2)) == CLEAN


def test_abaqus_files_that_are_cut_at_a_line_end_get_a_warning(tmp_path):
    path = tmp_path / "a.inp"
    sets = {"Solid": [np.flatnonzero(REGIONS == 1)], "Fluid": [np.flatnonzero(REGIONS == 2)]}
    meshio.write(path, meshio.Mesh(POINTS, [("tetra", ELEMENTS)], cell_sets=sets))
    assert topology_of(read_cell(path, fluid="fluid")).digest == CLEAN.digest
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:-1]))
    with pytest.warns(DiffbiotWarning, match="in no set"):
        read_cell(path, fluid="fluid")
    first_set = next(n for n, line in enumerate(lines) if line.startswith("*ELSET"))
    path.write_text("".join(lines[: first_set - 6]))
    with pytest.warns(DiffbiotWarning, match="cut short"):
        read_cell(path)
