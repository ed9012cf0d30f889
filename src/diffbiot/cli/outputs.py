"""The check of a file that a command is about to write."""

from collections.abc import Sequence
from pathlib import Path

from diffbiot.errors import InputError


def new_file(name: str, suffixes: Sequence[str], *, overwrite: bool) -> Path:
    path = Path(name).expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: its extension must be {' or '.join(suffixes)}.")
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or add --overwrite to replace it.")
    return path
