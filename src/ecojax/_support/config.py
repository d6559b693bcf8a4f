"""The two side effects of importing ecojax: float64, and one XLA flag."""

import os
import sys
import warnings
from importlib import metadata
from pathlib import Path
from types import ModuleType

from .loading import when_imported

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# The first compiles a CPU loop as one function. Within such a function LLVM has to check that arrays do not overlap
# before it uses vector instructions, and the second lets it check as many as a Taylor step has.
_LOOP_OPTIONS = {"xla_cpu_small_while_loop_byte_threshold": 1_000_000_000, "-vectorize-memory-check-threshold": 10_000}


def with_loop_flag(flags: str) -> str:
    """Add the options for fast loops, keeping whatever the user has set."""
    missing = ",".join(f"{name}={value}" for name, value in _LOOP_OPTIONS.items() if name not in flags)
    if not missing:
        return flags
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{missing},", 1)
    return f"{flags} {_EXTRA_OPTIONS}{missing}".strip()


def _enable_float64(jax: ModuleType) -> None:
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def _needs_loop_flag() -> bool:
    try:
        version = getattr(sys.modules.get("jax"), "__version__", None) or metadata.version("jax")
    except metadata.PackageNotFoundError:
        return False
    return tuple(map(int, version.split(".")[:2])) < (0, 12)


def _has_started() -> bool:
    """Whether JAX has read its flags. It has no public way to ask that without starting."""
    return getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", bool)()


def _add_loop_flag() -> None:
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("-"):
        # XLA takes anything else for the name of a file of flags.
        try:
            flags = " ".join(Path(flags).read_text(encoding="utf-8").splitlines())
        except (OSError, ValueError):
            return
    if with_loop_flag(flags) == flags:
        return
    os.environ["XLA_FLAGS"] = with_loop_flag(flags)
    if _has_started():
        warnings.warn(
            "JAX was used before ecojax was imported, so its loops on a CPU are about ten times as slow as they could "
            "be. The results are the same. Import ecojax first.",
            stacklevel=4,
        )


def configure() -> None:
    """Have both effects, without importing JAX."""
    when_imported("jax", _enable_float64)
    if _needs_loop_flag():
        _add_loop_flag()
