"""How much memory this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from math import ceil, inf
from pathlib import Path, PurePosixPath

import jax

from diffbiot.errors import InputError

OVERRIDE = "DIFFBIOT_MEMORY_GB"
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def available_bytes() -> float:
    """The least of the machine's memory, the device's, and a container's or batch job's share."""
    if text := os.environ.get(OVERRIDE):
        with suppress(ValueError):
            if float(text) > 0:
                return float(text) * 1e9
        raise InputError(f"{OVERRIDE} must be a number of gigabytes, not {text!r}.")
    limits = [cgroup_limit(), (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", inf)]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def check_room(needed: float, subject: str, cure: str) -> None:
    """Refuse a job that needs more bytes than there are."""
    if needed > (available := available_bytes()):
        raise InputError(
            f"{subject} needs about {needed / 1e9:.1f} GB of memory, but there are "
            f"{available / 1e9:.1f} GB. {cure} To try anyway, set the environment variable "
            f"{OVERRIDE}={ceil(needed / 1e9)}."
        )


def cgroup_limit(root: Path = Path("/")) -> float:
    """The least limit of this process's control group and those above it, in version 1 or 2."""
    limits = [inf]
    for file in _limit_files(root):
        with suppress(OSError, ValueError):  # A group without a limit has no file, or says "max".
            limits.append(int(file.read_bytes()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):  # number:controllers:path
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    for kind, top, folder in _mounts(root):
        # A container mounts only its own part of the tree, but may see its group's full path.
        group = groups.get(kind, top)
        own = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for level in (own, *own.parents):
            yield root / folder.lstrip("/") / level / _LIMIT_FILES[kind]


def _mounts(root: Path) -> Iterator[tuple[str, PurePosixPath, str]]:
    """Each mounted tree of groups: its kind, the group at its top, and its folder."""
    yield "cgroup2", PurePosixPath("/"), "/sys/fs/cgroup"  # the usual places
    yield "cgroup", PurePosixPath("/"), "/sys/fs/cgroup/memory"
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) in _LIMIT_FILES:
            _, _, _, top, folder, *_ = mount.split()
            yield kind, PurePosixPath(top), folder


def _lines(file: Path) -> list[str]:
    try:
        return os.fsdecode(file.read_bytes()).splitlines()
    except OSError:
        return []
