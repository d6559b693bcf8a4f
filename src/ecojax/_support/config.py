"""The two side effects of importing ecojax: float64, and one XLA flag."""

import os
import sys
from importlib import metadata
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


def configure() -> None:
    """Have both effects, without importing JAX."""
    when_imported("jax", _enable_float64)
    if _needs_loop_flag():
        os.environ["XLA_FLAGS"] = with_loop_flag(os.environ.get("XLA_FLAGS", ""))
