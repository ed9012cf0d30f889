"""Images on the command line: which solver takes them, and what the grid's options give."""

import json
import signal
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from grids import grid
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import diffbiot as db
from diffbiot.geometry.voxels import Voxels
from diffbiot.homogenize.grid.progress import interruptibly, showing, tick
from diffbiot.io.write_image import write_image
from diffbiot.run.interrupts import sigterm_as_interrupt


def opened(path):
    """The cell data as `[x, y, z, ...]`, and the spacing, by VTK's own reader."""
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    reader.Update()
    image = reader.GetOutput()
    data, shape = image.GetCellData(), np.array(image.GetDimensions())[::-1] - 1
    arrays = [data.GetArray(i) for i in range(data.GetNumberOfArrays())]
    named = {own.GetName(): vtk_to_numpy(own) for own in arrays}
    turned = {n: own.reshape(*shape, *own.shape[1:]).swapaxes(0, 2) for n, own in named.items()}
    return turned, image.GetSpacing()


def slit(shape, name="slit.npy"):
    """Pores, of the value 0, in the middle half along z."""
    array = np.ones(shape, dtype=np.uint8)
    array[..., shape[-1] // 4 : 3 * shape[-1] // 4] = 0
    np.save(name, array)


@pytest.mark.parametrize(
    ("shape", "options", "solver", "method"),
    [
        ((2, 2, 4), "", "", "mesh"),
        ((33, 32, 32), "", "", "grid"),
        ((17, 16, 16), "--mirror", "", "grid"),
        ((2, 2, 4), "--method Grid", "", "grid"),
        ((2, 2, 4), "", 'method = "grid"', "grid"),
        ((2, 2, 4), "--method mesh", 'method = "grid"', "mesh"),
    ],
)
def test_which_solver_takes_an_image(cli, shape, options, solver, method):
    slit(shape)
    Path("case.toml").write_text(f'[cell]\nimage = "slit.npy"\nfluid = 0\n[solver]\n{solver}')
    summary = json.loads(cli(f"inspect case.toml {options} --json").out)
    assert summary["method"] == method and summary["porosity"] == pytest.approx(0.5)
    assert summary["pores"]["directions"] == [[1, 0, 0], [0, 1, 0]]


def test_a_large_image_is_inspected_and_measured_but_meshed_only_on_request(cli):
    slit((101, 100, 100))
    text = cli("inspect slit.npy --fluid 0").out
    assert "101 × 100 × 100 voxels" in text and "open along x and y only" in text
    for command in ("homogenize slit.npy --order 1", "mesh slit.npy -o a.vtu"):
        assert "--method grid" in cli(f"{command} --fluid 0", code=2).err
    slit((3, 3, 16))
    found = json.loads(cli("inspect slit.npy --fluid 0 --method grid --measures --json").out)
    assert [found["pore_size"], found["specific_surface"]] == pytest.approx([8, 1 / 8], rel=0.02)


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ("homogenize cross --set resolution=1 --method grid", "--voxels"),
        ("homogenize slit.npy --fluid 0 --method grid --order 2", "order 1"),
        ("homogenize slit.npy --fluid 0 --method grid --fields a.vtu", ".vti"),
        ("homogenize slit.npy --fluid 0 --order 1 --fields a.vti", "for the grid"),
        ("homogenize slit.npy --fluid 0 --method mesh --subvolumes a.png", "for the grid"),
        ("homogenize slit.npy --fluid 0 --subvolumes a.png", "no sub-volume"),
        ("homogenize slit.npy --fluid 0 --method grid --verify", "too coarse"),
        ("homogenize slit.npy --fluid 0 --unit furlong", "unit must be"),
        ("homogenize slit.npy --fluid 0 --voxels 8", "its own voxels"),
        ("homogenize body.stl", "--voxels"),
        ("homogenize body.stl --mirror", "Add voxels"),
        ("homogenize body.stl --voxels 8 --snap 0.01", "no snap"),
        ("homogenize cross --set resolution=1 --voxels 8 --fields a.vtu", ".vti"),
    ],
)
def test_options_that_do_not_go_together(cli, words, cure):
    slit((2, 2, 4))
    Path("body.stl").write_text("solid")
    assert cure in cli(words, code=2).err


def test_what_does_not_fit_is_refused_with_the_estimate(cli, monkeypatch):
    slit((33, 32, 32))
    monkeypatch.setenv("DIFFBIOT_MEMORY_GB", "0.1")
    assert "GB of memory, but there are 0.1" in cli("homogenize slit.npy --fluid 0", code=2).err


@pytest.mark.parametrize("command", ["homogenize --fields a.vtu", "gradcheck"])
def test_what_needs_a_mesh_takes_one_by_itself(cli, monkeypatch, command):
    """The estimate of its memory shows which solver was set up, at no cost of a solve."""
    slit((3, 2, 4))
    monkeypatch.setattr("diffbiot.case.image._MOST_MESHED", 16)
    monkeypatch.setenv("DIFFBIOT_MEMORY_GB", "0.1")
    assert "This mesh has 24 elements" in cli(f"{command} slit.npy --fluid 0", code=2).err


def test_a_solid_without_mirror_symmetry(cli):
    """Its mirror images are built, and its sub-volumes are refused before any solve."""
    slit((9, 2, 4))
    tilted = (np.eye(6) + 0.1).tolist()
    Path("a.toml").write_text(
        f'[cell]\nimage = "slit.npy"\nfluid = 0\n[solid]\nstiffness = {tilted}'
    )
    errors = cli("homogenize a.toml --mirror xz --subvolumes a.png", code=2).err
    assert "Voxels(18×2×8, porosity 0.5)" in errors and "4 times the cost" in errors
    assert "with an isotropic solid" in errors and "load cases" not in errors


def test_a_sampled_mesh_keeps_the_materials_of_its_regions(cli):
    cell = db.make_cell(*grid(np.tile([5, 1, 2], (2, 2, 1))), fluid=[1], names={"glass": 5})
    db.write_cell(cell, "layers.vtu")
    materials = "[solid]\nyoung = 3\n[solid.glass]\nyoung = 7\npoisson = 0.3"
    Path("case.toml").write_text(f'[cell]\nmesh = "layers.vtu"\nvoxels = 6\n{materials}')
    case = db.read_case("case.toml")
    assert case.image.regions[0, 0].tolist() == [3, 3, 2, 2, 1, 1]
    for region, young in ((1, 3), (3, 7)):
        np.testing.assert_allclose(case.solid[region].stiffness, db.isotropic(young).stiffness)
    cli("mesh case.toml --mirror z -o cell.vti")
    assert db.read_image("cell.vti").array[0, 0].tolist() == [3, 3, 2, 2, 1, 1, 1, 1, 2, 2, 3, 3]


def test_vtk_reads_the_fields_in_its_own_order(tmp_path):
    random = np.random.default_rng(0)
    image = Voxels(random.integers(2, size=(4, 3, 2)), fluid=0, voxel_size=[1, 2, 3], mirror=True)
    fields = {"a": random.random((4, 3, 2)), "stress": random.random((4, 3, 2, 6))}
    write_image(image, tmp_path / "a.vti", fields.items())
    found, spacing = opened(tmp_path / "a.vti")
    assert spacing == (1, 2, 3) and (found["region"] == image.regions).all()
    np.testing.assert_allclose(found["a"], fields["a"], rtol=1e-6)
    np.testing.assert_allclose(
        found["stress"], fields["stress"][..., [0, 1, 2, 5, 3, 4]], rtol=1e-6
    )


@pytest.mark.slow
def test_a_slit_on_the_grid_and_its_fields(cli):
    slit((2, 2, 16))
    command = (
        "homogenize slit.npy --fluid 0 --voxel-size 2e-6 --poisson 0 --overwrite --fields a.vti"
    )
    done = cli(f"{command} --measures --json")
    record, permeability = json.loads(done.out), 0.5 * 16e-6**2 / 12
    assert "GB of memory" in done.err and "load cases" in done.err
    assert (record["method"], record["unit"]) == ("grid", "m") and "smooth" in record["wall_model"]
    assert record["permeability"][0][0] == pytest.approx(permeability, rel=1e-3)
    assert record["permeability_millidarcy"][0][0] == pytest.approx(permeability / 9.869e-16, 1e-3)
    assert record["solver_error"] <= 1e-3
    assert record["formation_factor"] == [pytest.approx(2), pytest.approx(2), None]
    assert record["stiffness"][0][0] == pytest.approx(0.5) and record["bulk_modulus"] is None
    fields = opened("a.vti")[0]
    assert fields["velocity_x"][..., 0].mean() == pytest.approx(permeability, rel=1e-3)
    assert np.abs(fields["corrector_11"]).max() < 1e-10 < np.abs(fields["corrector_33"]).max()

    text = cli(f"{command} --stress 3 0 0 0 0 0 --flux 0 1e-4 0 --viscosity 1e-3").out
    assert "K in millidarcy" in text and "Wall model" in text
    fields = opened("a.vti")[0]
    np.testing.assert_allclose(fields["von_mises"], 6 * (fields["region"] == 1), atol=1e-4)
    np.testing.assert_allclose(fields["velocity"].mean(axis=(0, 1, 2)), [0, 1e-4, 0], atol=1e-7)
    assert "cannot carry" in cli(f"{command} --flux 0 0 1 --viscosity 1", code=2).err
    assert "cannot bear" in cli(f"{command} --stress 0 0 1 0 0 0", code=2).err


@pytest.mark.long
def test_verify_comes_near_to_schwarz_p_and_the_subvolumes_are_drawn(cli):
    """NGSolve's values on a fitted mesh, at order 3."""
    wave = np.cos(np.pi * (np.arange(24) + 0.5) / 24)
    np.save("p.npy", wave[:, None, None] + wave[:, None] + wave < 0)
    options = f"--fluid 1 --mirror --voxel-size {1 / 48} --measures --verify --subvolumes a.png"
    record = json.loads(cli(f"homogenize p.npy {options} --json").out)
    verified = record["verified"]
    assert record.keys() > verified.keys() and "extrapolation" in record["verified_by"]
    assert verified["bulk_modulus"] == pytest.approx(0.1549, rel=0.01)
    assert verified["diffusivity"][0][0] == pytest.approx(0.3295, rel=0.01)
    assert record["diffusivity"][0][0] != pytest.approx(0.3295, rel=0.02)
    assert record["subvolumes"][-1]["permeability"] == record["permeability"]
    assert Path("a.png").stat().st_size > 10_000


def test_ctrl_c_ends_a_compiled_solve(capfd):
    @jax.jit
    def endless():
        def step(count):
            tick("flow", 0, count, 1.0)
            return count + 1

        return jax.lax.while_loop(lambda count: count < 10**6, step, 0)

    class Interrupting(dict):
        """The bar reads its cases at each tick."""

        ticks = 0

        def __iter__(self):
            self.ticks += 1
            if self.ticks == 3:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
            return super().__iter__()

    cases = Interrupting(flow=1)
    with pytest.raises(KeyboardInterrupt), sigterm_as_interrupt(), showing(cases):
        interruptibly(endless)
    assert cases.ticks < 10**5 and "Traceback" not in capfd.readouterr().err
