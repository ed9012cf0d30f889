"""JAX's cache of compiled code, which makes a second run on the same mesh start quickly."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

MOST_BYTES = 500_000_000


def folder() -> Path:
    """Our own cache. Another that the user has set up is never pruned."""
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if not base.is_absolute():
        usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
        base = Path.home() / usual
    return base / "diffbiot" / "jax"


def enable() -> None:
    """Cache every compilation, or none if there is nowhere to write."""
    import jax

    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        if jax.config.values["jax_compilation_cache_dir"]:
            return  # The program that called main() has its own settings.
        try:
            # The entries are code that will run, so nobody else may write there.
            folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            prune(folder(), MOST_BYTES)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder()))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextmanager
def disabled() -> Iterator[None]:
    """Neither read nor write any cache, whoever has set it up."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    was_enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()  # JAX reads the setting only once.
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", was_enabled)
        reset_cache()


def prune(cache: Path, most_bytes: int) -> None:
    """Remove the entries that have gone unused for longest, until the rest fit."""
    entries = []
    for path in cache.glob("*-cache"):
        with suppress(OSError):  # Another run may be pruning too.
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            path.unlink(missing_ok=True)


def handle_failure(warning: str) -> bool:
    """Whether this is JAX's warning of an entry that it cannot use, which costs only time.

    JAX never replaces an entry that a kill or a full disk cut short, so it is removed here.
    """
    match = re.match(r"Error (\w+) persistent compilation cache entry for '([\w.-]*)", warning)
    if match and match[1] == "reading":
        with suppress(OSError, RuntimeError):
            for path in folder().glob(f"{match[2]}-*-cache"):
                path.unlink()
    return match is not None
