"""The public names, signatures and flags are promises, so no change to them may go unnoticed.

After a deliberate change, renew the list with `python tests/test_public_names.py`.
"""

import argparse
import ast
import enum
import inspect
import re
import sys
import textwrap
import typing
from functools import cached_property
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import diffbiot as db
from diffbiot.cli.main import _COMMANDS

LIST = Path(__file__).with_name("public_names.txt")
RELEASED = LIST.with_name("released_names.txt")
STUB = Path(db.__file__).with_suffix(".pyi").read_text("utf-8")
RECORDS = sorted(re.findall(r" as (\w+)", STUB.partition("# Records")[2]))
PROTOCOLS = ("__call__", "__bool__", "__len__", "__iter__", "__getitem__", "__enter__")


def is_ours(thing):
    return inspect.isclass(thing) and thing.__module__.startswith("diffbiot.")


def exported():
    for prefix, module in [("", db), ("cells.", db.cells), ("plot.", db.plot)]:
        for name in sorted(module.__all__, key=str.lower):
            thing = getattr(module, name)
            if not inspect.ismodule(thing) and prefix + name not in RECORDS:
                yield prefix + name, thing


def members(kind):
    """Each public attribute, and the class that declares it. A field's value is None."""
    found = {}
    for owner in filter(is_ours, reversed(kind.__mro__)):
        fields = inspect.get_annotations(owner)
        if issubclass(owner, enum.Enum):
            fields = owner.__members__
        found |= {name: (getattr(owner, name), owner) for name in vars(owner) if name not in fields}
        found |= dict.fromkeys(fields, (None, owner))
    public = [name for name in found if not name.startswith("_") or name in PROTOCOLS]
    if issubclass(kind, tuple | enum.Enum):  # Their machinery is Python's.
        public = [name for name in public if name not in PROTOCOLS]
    return {name: found[name] for name in sorted(public)}


def function_of(member):
    return getattr(member, "fget", None) or getattr(member, "func", member)


def classes_in(annotation, module):
    if isinstance(annotation, str | typing.ForwardRef):
        words = re.findall(r"\w+", getattr(annotation, "__forward_arg__", annotation))
        return [vars(module)[word] for word in words if is_ours(vars(module).get(word))]
    parts = [typing.get_origin(annotation), *typing.get_args(annotation)]
    inner = [kind for part in parts if part for kind in classes_in(part, module)]
    return [annotation, *inner] if is_ours(annotation) else inner


def handed_out(thing):
    """The classes that a function returns, or that a class's public attributes give."""
    if not inspect.isclass(thing):
        annotation = getattr(inspect.unwrap(thing), "__annotations__", {}).get("return")
        return classes_in(annotation, sys.modules[thing.__module__])
    kinds = []
    for name, (member, owner) in members(thing).items():
        if member is None:
            annotation = inspect.get_annotations(owner).get(name)
            kinds += classes_in(annotation, sys.modules[owner.__module__])
        elif callable(function_of(member)):
            kinds += handed_out(function_of(member))
    return kinds


def records():
    """Classes whose instances users get, but never build."""
    return [(name, getattr(db, name)) for name in RECORDS]


def signature(function):
    """Without annotations, which print differently from one Python to the next."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    bare = [p for p in bare if not (p.name.startswith("_") and p.kind == p.KEYWORD_ONLY)]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(bare)))


def describe(name, thing, is_exported=True):
    if not inspect.isclass(thing):
        return [name + signature(thing)]
    if issubclass(thing, enum.Enum):
        return [f"enum {name}", *(f"    {member.name} = {member.value}" for member in thing)]
    if issubclass(thing, Exception):
        return [f"class {name}: {', '.join(base.__name__ for base in thing.__bases__)}"]
    # A constructor that takes private fields is private itself.
    arguments = signature(thing.__init__) if is_exported else ""
    lines = [f"class {name}" + ("" if re.search(r"[( ]_\w", arguments) else arguments)]
    for attribute, (member, _) in members(thing).items():
        is_method = callable(member) and not isinstance(member, property | cached_property)
        lines.append(f"    .{attribute}{signature(member) if is_method else ''}")
    return lines


def describe_command(name):
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f"diffbiot.cli.{name}").add_arguments(parser)
    lines = []
    for action in parser._actions:
        words = [", ".join(action.option_strings) or str(action.metavar or action.dest)]
        if action.nargs != 0:
            words.append(f"takes {action.nargs or 1}")
        if action.choices:
            words.append(f"of {'|'.join(map(str, action.choices))}")
        if action.option_strings and action.required:
            words.append("required")
        elif action.nargs != 0 and action.default not in (None, []):
            words.append(f"default {action.default}")
        lines.append("    " + "  ".join(words))
    return [f"diffbiot {name}", *lines]


def interface():
    lines = ["# What diffbiot promises. Renew it with: python tests/test_public_names.py"]
    for title, entries in {
        "Names": [describe(*pair) for pair in exported()],
        "Records that those return": [describe(*pair, False) for pair in records()],
        "Commands": map(describe_command, sorted(_COMMANDS)),
    }.items():
        lines += ["", f"## {title}", "", *(line for entry in entries for line in entry)]
    return "\n".join(lines) + "\n"


def described_fields(kind):
    """Those with a string after them, or with an entry in the class's own docstring."""
    body = ast.parse(textwrap.dedent(inspect.getsource(kind))).body[0].body
    followed = [first for first, second in pairwise(body) if isinstance(second, ast.Expr)]
    names = {re.match(r"\w*", ast.unparse(statement))[0] for statement in followed}
    return names | set(re.findall(r"^\s+(\w+): ", kind.__doc__ or "", re.M))


def undocumented():
    for name, thing in [*exported(), *records()]:
        # A dataclass or a named tuple with no docstring gets its signature for one.
        if not thing.__doc__ or thing.__doc__.startswith(f"{thing.__name__}("):
            yield name
        for attribute, (member, owner) in members(thing).items() if is_ours(thing) else ():
            if member is None or not callable(function_of(member)):
                is_described = attribute in described_fields(owner)
            else:
                is_described = attribute in PROTOCOLS or function_of(member).__doc__
            if not is_described:
                yield f"{name}.{attribute}"


def test_the_interface_is_the_one_promised():
    assert interface().splitlines() == LIST.read_text("utf-8").splitlines()


def test_every_type_that_users_get_has_a_public_name():
    public = [thing for _, thing in (*exported(), *records())]
    assert not {kind for thing in public for kind in handed_out(thing) if kind not in public}


def promises(text):
    """Each line's arguments, by its owner and its name. Other text is part of the name."""
    found, owner = {}, ""
    for line in text.splitlines():
        if line and not line.startswith("#"):
            name, _, arguments = line.strip().partition("(")
            owner = owner if line.startswith(" ") else name
            found[owner, name] = ast.parse(f"def _({arguments or ')'}: ...").body[0].args
    return found


def defaults(arguments):
    """Of each parameter, in order; None for one that is required."""
    positional = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults
    pairs = zip(
        arguments.args + arguments.kwonlyargs, positional + arguments.kw_defaults, strict=True
    )
    return {parameter.arg: default and ast.unparse(default) for parameter, default in pairs}


def test_every_released_call_still_works():
    today = promises(interface())
    for name, old in promises(RELEASED.read_text("utf-8")).items():
        new = today[name]
        assert [a.arg for a in new.args[: len(old.args)]] == [a.arg for a in old.args], name
        before, now = defaults(old), defaults(new)
        assert all(key in now and before[key] in (None, now[key]) for key in before), name
        assert all(now[key] is not None for key in now.keys() - before.keys()), name
        assert new.kwarg or not old.kwarg, name


if __name__ == "__main__":
    LIST.write_text(interface(), "utf-8")
    print(f"Wrote {LIST}. Without a docstring: {', '.join(undocumented()) or 'nothing'}.")
