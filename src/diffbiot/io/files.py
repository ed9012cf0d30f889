"""What every reader and writer of meshes and images does with a path."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from diffbiot.errors import InputError
from diffbiot.io.atomic import atomic_path

PathLike = str | os.PathLike[str]


def existing(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"The file {path} does not exist (not found from {Path.cwd()}).")
    return path


def plain_bytes(path: Path) -> bytes:
    """A file's content without a byte-order mark, and as UTF-8 if it was UTF-16."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def as_text(content: bytes) -> str:
    """UTF-8, or else Windows' Western code page; only names and comments can differ."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """`atomic_path`, with the system's refusals as `InputError`."""
    try:
        with atomic_path(path) as temporary:
            yield temporary
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
