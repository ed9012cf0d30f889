import json

import meshio
import numpy as np
import pytest
from grids import grid

import diffbiot as db

LAYERS = np.tile([1, 2, 1], (2, 2, 1))
"""A third of the cell is a slit across z."""


@pytest.fixture
def slit(tmp_path):
    db.write_cell(db.make_cell(*grid(LAYERS), fluid=[2]), tmp_path / "slit.vtu")
    return "slit.vtu --order 1"


@pytest.mark.slow
def test_the_finer_mesh_and_the_measures(cli, slit):
    record = json.loads(cli(f"homogenize {slit} --verify --measures --json").out)
    for found in (record, record["verified"]):
        np.testing.assert_allclose(found["diffusivity"], np.diag([1, 1, 0]) / 3, atol=1e-7)
        assert found["formation_factor"] == [pytest.approx(3), pytest.approx(3), None]
        assert found["permeability"][0][0] == pytest.approx(3**-3 / 12, rel=1e-6)
        sizes = ("specific_surface", "pore_size", "throat_size", "wall_thickness")
        assert [found[name] for name in sizes] == pytest.approx([2, 1 / 3, 1 / 3, 2 / 3], rel=1e-4)
    assert set(record) - set(record["verified"]) == {
        *("format_version", "lattice", "order", "method", "verified", "differences")
    }
    assert max(record["differences"].values()) < 1e-6
    text = cli(f"homogenize {slit} --verify --measures").out
    assert all(
        words in text for words in ("Tortuosity", "Throat size", "Finer mesh", "agree to 1 %")
    )


@pytest.mark.slow
def test_without_fluid_elements_there_is_no_diffusivity(cli):
    db.write_cell(db.make_cell(*grid(LAYERS % 2)), "voids.vtu")
    command = "homogenize voids.vtu --order 1 --measures"
    assert json.loads(cli(f"{command} --json").out)["diffusivity"] is None
    assert "Diffusivity: not computed" in cli(command).out


def test_a_finer_mesh_that_cannot_fit_is_refused_before_any_solve(cli, slit, monkeypatch):
    monkeypatch.setenv("DIFFBIOT_MEMORY_GB", "0.801")
    refused = cli(f"homogenize {slit} --verify", code=2)
    assert "The finer mesh" in refused.err
    assert not refused.out


@pytest.mark.slow
def test_the_fields_under_a_load(cli, slit):
    """The layers bear the stress in their plane, and the flow between them is Poiseuille's."""
    load = "--stress 4 0 0 0 0 0 --flux 0 -2e-3 0 --viscosity 5"
    said = cli(f"homogenize {slit} --fields a.vtu {load}").err
    fields, shear = meshio.read("a.vtu").point_data, 6 * 5 * 2e-3 * 3**2
    assert fields["von_mises"].max() == pytest.approx(6, rel=1e-4)
    assert fields["wall_shear"].max() == pytest.approx(shear, rel=1e-4)
    assert "stress peaks at 6." in said and "shear peaks at 0.54." in said

    cli(f"homogenize {slit} --fields b.vtu --strain 0 0 0 0 0 2.6")
    fields = meshio.read("b.vtu").point_data
    assert fields["von_mises"].max() == pytest.approx(3**0.5, rel=1e-4)  # G = 1 / 2.6
    assert "wall_shear" not in fields
    across = f"homogenize {slit} --fields c.vtu --flux 0 0 1 --viscosity 1"
    assert "cannot carry" in cli(across, code=2).err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--pressure 1", "Add --fields"),
        ("--fields a.vtu --flux 1 0 0", "needs --viscosity"),
        ("--fields a.vtu --viscosity 1", "needs a flow"),
        ("--fields a.vtu --stress 1 0 0", "expected 6"),
        ("--fields a.vtu --flux 1 0 0 --pressure-gradient 1 0 0", "not allowed with"),
        ("--fields a.vtu --flux 1 0 0 --viscosity 1", "fluid elements"),
    ],
)
def test_a_load_that_makes_no_sense(cli, options, message):
    db.write_cell(db.make_cell(*grid(LAYERS % 2)), "voids.vtu")
    assert message in cli(f"homogenize voids.vtu {options}", code=2).err
