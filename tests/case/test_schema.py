"""The schema agrees with the manual and with the functions that take its tables.

Run this file to renew the tables of keys in the manual: python tests/case/test_schema.py
"""

import ast
import inspect
import json
import pickle
import random
import re
import tomllib
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from typing import get_args

import pytest

import diffbiot as db
from diffbiot.case import schema
from diffbiot.case.tables import ReadBy, Table, tables_in
from diffbiot.design.twoscale.problem import PartOptions
from diffbiot.display import Table as Grid

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "case-files.md"
BLOCK = re.compile(r"(<!-- keys: (\w+)(?: - (\w+))? -->\n).*?(<!-- end -->)", re.S)
SAMPLES = {
    "case": schema.CellFile,
    "part_case": schema.PartFile,
    "twoscale_case": schema.TwoScaleFile,
}


def meanings():
    """The docstring of each field, by the names of its class and itself."""
    found = {}
    for table in ast.parse(inspect.getsource(schema)).body:
        for field, text in pairwise(table.body if isinstance(table, ast.ClassDef) else []):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[table.name, field.target.id] = " ".join(text.value.value.split())
    return found


def type_words(*annotations):
    for annotation in annotations:
        if isinstance(annotation, ReadBy):
            return annotation.words
        if words := type_words(*get_args(annotation)):
            return words
    return None


def default_words(field):
    if field.is_required():
        return "required"
    if isinstance(field.default, float):
        return f"{field.default:g}".replace("e-0", "e-")
    words = "" if field.default is None else json.dumps(field.default)
    return f"`{words}`" if isinstance(field.default, str) else words


def keys_table(table, without, meaning):
    rows = []
    for key, field in table.model_fields.items():
        if key in without or (issubclass(table, schema.File) and any(tables_in(field.annotation))):
            continue
        owner = next(base for base in table.__mro__ if (base.__name__, key) in meaning)
        kind = type_words(*field.metadata, field.annotation) or "table"
        words = meaning[owner.__name__, key]
        rows.append([f"`{field.alias or key}`", kind, default_words(field), words])
    return Grid(rows, ("Key", "Type", "Default", "Meaning"), words=4).markdown()


def renewed(page):
    meaning = meanings()

    def block(match):
        without = getattr(schema, match[3]).model_fields if match[3] else ()
        return (
            f"{match[1]}\n{keys_table(getattr(schema, match[2]), without, meaning)}\n\n{match[4]}"
        )

    return BLOCK.sub(block, page)


def test_the_manual_has_todays_keys():
    page = PAGE.read_text("utf-8")
    assert page == renewed(page), "Run: python tests/case/test_schema.py"


def test_the_manual_has_every_table():
    shown = {match[2] for match in BLOCK.finditer(PAGE.read_text("utf-8"))}
    held = {
        table.__name__
        for file in SAMPLES.values()
        for field in file.model_fields.values()
        for table in tables_in(field.annotation)
    }
    assert held - shown == {"GeneratedCell"}  # Its keys are the generators' arguments.


@pytest.mark.parametrize(
    ("table", "function", "others"),
    [
        (schema.Solid, "isotropic", {"stiffness", "shear_order"}),
        (schema.Solver, "Homogenizer", {"method"}),
        (schema.Box, "SplineBox", {"keep_volume"}),
        (schema.Optimizer, "optimize_cell", set()),
        (schema.TwoScaleOptimizer, "optimize_part", set()),
        (schema.MeshCell, "read_cell", {"mesh", "voxels", "mirror"}),
        (schema.Patch, "Patch", set()),
        (schema.Time, "Part.transient", {"times", "end", "outputs"}),
        (schema.TwoScale, "optimize_part", {"outlet", "subdomains", "flux_ratio", "export"}),
    ],
)
def test_defaults_are_those_of_python(table, function, others):
    function = attrgetter(function)(db)
    parameters = inspect.signature(function.__init__ if inspect.isclass(function) else function)
    for key in table.model_fields.keys() - others:
        assert table.model_fields[key].default == parameters.parameters[key].default, key


def test_a_parts_defaults_are_those_of_python():
    """[part] is shared between two functions, and [twoscale] has keys of its own."""
    body = schema.Body.model_fields
    part, box = (inspect.signature(f).parameters for f in (db.Part.__init__, db.Part.box))
    for key in ("tolerance", "max_iterations"):
        assert body[key].default == part[key].default
    assert body["origin"].default == list(box["origin"].default)
    for key, field in schema.TwoScale.model_fields.items():
        assert field.is_required() or field.default == getattr(PartOptions, key), key


def test_one_field_declares_a_key():
    class Wider(schema.Box):
        twist: schema.Positive = 1.0

    assert Wider.read({"Twist": "1/4"}).given() == {"twist": 0.25}
    with pytest.raises(db.InputError, match=r"^twist must be positive, not -1\.$"):
        Wider.read({"twist": -1})
    with pytest.raises(db.InputError, match="Did you mean 'twist'"):
        Wider.read({"twists": 1})


def sample(name):
    path = ROOT / "tests" / "io" / "samples" / f"{name}_version_1.toml"
    return tomllib.loads(path.read_text("utf-8"))


def places(value):
    """Each container in a document, with each of its keys or indices."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


@pytest.mark.filterwarnings("ignore::diffbiot.DiffbiotWarning")
@pytest.mark.parametrize("name", SAMPLES)
def test_any_damage_is_accepted_or_refused_in_our_own_words(name):
    junk = ["[]", "[[]]", "[{}]", "{}", "{a = {b = 1}}", "-1", "1e400", "''", "true", "07:00:00"]
    draw = random.Random(0)
    for _ in range(400):
        document = sample(name)
        for holder, key in draw.sample(list(places(document)), 2):
            holder[key] = tomllib.loads(f"a = {draw.choice(junk)}")["a"]
        try:
            SAMPLES[name].read(document)
        except db.InputError as error:
            assert re.match(r"\[|The case ", str(error))
            assert not re.search("pydantic|Input should|Value error", str(error))


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("case", "[solid.fibre]\nyoung = 0", "[solid] region fibre young must be positive"),
        ("case", "[constraint]\nquantity = 1", "[[constraint]] quantity cannot be 1"),
        ("case", "match = [{quantity = 'storage', target = 1}, 2]", "[[match]] number 2 must be"),
        ("case", "title = 1", "The case title must be text"),
        ("part_case", "[[patch]]", "[patch] needs single brackets and a name"),
        ("part_case", "[patch.Top]\ndisplacement.w = 1", "[patch.Top] displacement has no key"),
        ("part_case", "[probes]\nA = [1]", "[probes.A] must have 3 values"),
        ("part_case", "[region.a.solid]\npoisson = 1", "[region.a] [solid] poisson must be"),
        ("twoscale_case", "[optimizer]\ngradients = 1", "[optimizer] has no key 'gradients'"),
    ],
)
def test_a_mistake_is_placed_in_the_files_own_notation(kind, text, message):
    with pytest.raises(db.InputError, match=f"^{re.escape(message)}"):
        SAMPLES[kind].read(sample(kind) | tomllib.loads(text))


def test_a_region_may_have_any_name_and_a_case_goes_to_a_worker():
    document = sample("case") | {"solid": {"young": {"young": 2, "poisson": 0}}}
    file = pickle.loads(pickle.dumps(schema.CellFile.read(document)))
    assert isinstance(file, Table) and file.solid.regions["young"].young == 2


if __name__ == "__main__":
    PAGE.write_text(renewed(PAGE.read_text("utf-8")), "utf-8")
