"""The compiled code that the command keeps on disk between runs."""

import os
from contextlib import suppress
from pathlib import Path

# The code for one model and question takes about a megabyte.
MOST_BYTES = 500_000_000


def keep_compiled_code() -> None:
    """Use a cache on disk, unless JAX has one already or `ECOJAX_CACHE` is empty."""
    import jax

    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ecojax"
    folder = os.environ.get("ECOJAX_CACHE", str(default))
    if folder and not jax.config.values["jax_compilation_cache_dir"]:
        trim(Path(folder).expanduser(), MOST_BYTES)
        jax.config.update("jax_compilation_cache_dir", os.path.expanduser(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def trim(folder: Path, most_bytes: int) -> None:
    """Remove JAX's entries that were used longest ago, until the rest fit.

    JAX's own limit fails on entries that were written without it, and takes a lock for each read.
    """
    # Another command may be trimming the same folder.
    with suppress(OSError):
        entries = {path: path.stat() for path in folder.glob("jit_*-cache")}
        total = 0
        for path in sorted(entries, key=lambda path: entries[path].st_atime, reverse=True):
            total += entries[path].st_size
            if total > most_bytes:
                path.unlink()
