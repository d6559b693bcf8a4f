"""What a fresh process imports for each question."""

import os
import subprocess
import sys

import pytest

import ecojax as ej
from ecojax._support.config import _needs_loop_flag

MODEL = "import ecojax as ej; m = ej.from_equations({'N': 'r*N*(1 - N)'}, {'r': 1.0});"


def printed(code, **environment):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def test_help_imports_no_jax():
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "ecojax", "--help"], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "diagram" in run.stdout and "ecojax" in imported and "jax" not in imported


def test_first_answers_import_no_solver_library():
    questions = "ej.simulate(m, [0.1], [0, 1]); ej.equilibria(m); ej.diagram(m, 'r', (0.5, 2));"
    imported = set(printed(f"{MODEL} {questions} import sys; print(*sys.modules)"))
    assert "equinox" in imported and imported.isdisjoint({"diffrax", "optimistix", "xarray", "pandas", "matplotlib"})


@pytest.mark.parametrize("imports", ["ecojax, jax", "jax, ecojax"])
def test_float64_is_on_whichever_is_imported_first(imports):
    assert printed(f"import {imports}; print(jax.numpy.ones(1).dtype)") == ["float64"]


def test_a_choice_of_float32_is_left_alone():
    assert printed("import ecojax, jax; print(jax.numpy.ones(1).dtype)", JAX_ENABLE_X64="0") == ["float32"]


@pytest.mark.parametrize(("before", "count"), [("import jax", 0), ("import jax; jax.numpy.ones(1)", 1)])
def test_slow_loops_are_mentioned_once(before, count):
    catch = "import warnings; said = warnings.catch_warnings(record=True); seen = said.__enter__();"
    code = f"{before}; {catch} {MODEL} print(sum('Import ecojax first' in str(w.message) for w in seen))"
    assert printed(code, XLA_FLAGS="") == [str(count if _needs_loop_flag() else 0)]


def test_a_file_of_flags_is_read(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3\n")
    assert printed("import ecojax, jax; print(jax.device_count())", XLA_FLAGS=str(tmp_path / "flags")) == ["3"]


def test_every_public_name_loads():
    assert all(getattr(ej, name).__name__.endswith(name) for name in ej.__all__)
    assert set(ej.__all__) <= set(dir(ej))
    with pytest.raises(AttributeError, match="simulat"):
        ej.simulat  # noqa: B018
