"""The two side effects of importing ecojax: float64, and one XLA flag."""

import os

import jax

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_flag(flags: str) -> str:
    """Add the option that compiles a CPU loop as one function, keeping whatever the user has set."""
    if _LOOP_OPTION in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}=1000000000"
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, option + ",", 1)
    return f"{flags} {option}".strip()


if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
if jax.__version_info__ < (0, 12):
    os.environ["XLA_FLAGS"] = with_loop_flag(os.environ.get("XLA_FLAGS", ""))
