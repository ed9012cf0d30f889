"""A run's state in a NumPy archive, and the test for whether it is still the same run.

An archive holds `format_version`, the arrays that identify the run under `run/`, and the leaves
of the state, by their paths, under `state/`. Nothing in it is pickled.
"""

import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from diffbiot.errors import InputError
from diffbiot.files import PathLike, writing

State = TypeVar("State")
Archive = dict[str, np.ndarray]
Identity = Mapping[str, Any]
"""What must not change during a run, under the names by which a refusal calls it.

A value is text, a number or an array, which must be equal, or else a `Near`.
"""


class Near(NamedTuple):
    """Numbers of an identity that may differ by `slack`, and by 1e-7 of their size."""

    value: Any
    slack: Any = 0.0


def changes(stored: Mapping[str, Any], identity: Identity) -> list[str]:
    """The names in `identity` whose stored values are different or missing."""
    return [name for name, now in identity.items() if not _is_same(stored.get(name), now)]


def _is_same(stored: Any, now: Any) -> bool:
    value, slack = now if isinstance(now, Near) else (now, None)
    if stored is None or np.shape(stored) != np.shape(value):
        return False
    if slack is None:
        return bool(np.array_equal(stored, value))
    return bool(np.allclose(stored, value, rtol=1e-7, atol=slack))


def checkpoint_path(checkpoint: PathLike | None, resume: bool) -> Path | None:
    """Check a public function's `checkpoint=` and `resume=`, before any work is done."""
    if checkpoint is None:
        if resume:
            raise InputError("resume=True needs the file to resume from, as checkpoint=.")
        return None
    path = Path(checkpoint).expanduser()
    if path.exists() and not resume:
        raise InputError(
            f"{path} exists. Continue it with resume=True, or delete it to start afresh."
        )
    return path


def lacks(path: Path, name: str) -> bool:
    """Whether a checkpoint can be read, and has no such name in its identity."""
    try:
        with zipfile.ZipFile(path) as archive:
            return f"run/{name}.npy" not in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


@dataclass(frozen=True)
class Checkpoint:
    """The file in which a run keeps its state.

    A state is any pytree. Its arrays, numbers and PRNG keys are stored. Other leaves, such as a
    network's activation function, are taken from the template when it is loaded.

    Args:
        version: Of the layout of this kind of run's state.
        migrations: For each older version, a function that turns its archive into that of the
            next version. The identity is compared afterwards.
    """

    path: Path
    version: int
    identity: Identity = field(default_factory=dict)
    migrations: Mapping[int, Callable[[Archive], Archive]] = field(default_factory=dict)

    def save(self, state: Any) -> None:
        """Replace the file in one step, so that a killed run leaves a whole checkpoint."""
        run = {
            f"run/{name}": value.value if isinstance(value, Near) else value
            for name, value in self.identity.items()
        }
        with writing(self.path) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, format_version=self.version, **run, **flatten(state))

    def load(self, like: State) -> State:
        """The stored state, with the structure of the template `like`."""
        return self.restore(self.read(), like)

    def read(self) -> Archive:
        """The stored arrays, in the current version, if they belong to this run."""
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as content:
                archive = dict(content)
            version = int(archive["format_version"])
            for older in range(version, self.version):
                archive = self.migrations[older](archive)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self.path} is not a readable checkpoint ({error}). Start the run afresh."
            ) from None
        if version > self.version:
            raise InputError(
                f"{self.path} has format version {version}. Upgrade diffbiot to resume it."
            )
        if changed := changes(section(archive, "run/"), self.identity):
            raise self._of_another_run(changed[0])
        return archive

    def restore(self, archive: Archive, like: State) -> State:
        """The second half of `load`, for a template that depends on what `read` found.

        Shapes may differ from the template's, since a history grows.
        """
        if set(section(flatten(like), "state/")) != set(section(archive, "state/")):
            raise self._of_another_run("inner method")
        return jax.tree.map_with_path(
            lambda path, leaf: _restored(archive[_name(path)], leaf) if _is_data(leaf) else leaf,
            like,
        )

    def _of_another_run(self, changed: str) -> InputError:
        return InputError(
            f"{self.path} belongs to another run: the {changed} changed. "
            "Restore the case to resume it, or start afresh in another place."
        )


def section(archive: Archive, prefix: str) -> Archive:
    """The arrays whose names begin with `prefix`, under the rest of their names."""
    return {name.removeprefix(prefix): x for name, x in archive.items() if name.startswith(prefix)}


def flatten(state: Any) -> Archive:
    """A state's arrays, under the names that they have in an archive."""
    return {
        _name(path): np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
        if _is_data(leaf)
    }


def _name(path: Any) -> str:
    return f"state/{jax.tree_util.keystr(path, simple=True, separator='.')}"


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex | str) or hasattr(leaf, "dtype")


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _restored(stored: np.ndarray, like: Any) -> Any:
    """A leaf of the same kind as `like`: optax updates its own arrays with JAX's `.at`."""
    if _is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(like))
    if stored.dtype.kind == "V":  # NumPy stores bfloat16 as plain bytes.
        stored = stored.view(like.dtype)
    if isinstance(like, jax.Array):
        return jnp.asarray(stored)
    return stored.item() if isinstance(like, int | float | complex | str) else stored
