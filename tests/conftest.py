import gc
import os
import shutil
import tempfile

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"], os.environ["ECOJAX_TRACEBACK"] = "agg", "1"
# Workers share a GPU, so none takes most of its memory in advance.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Compiling is most of the tests' time, so the workers and their subprocesses share one cache, new for each run.
OWN_CACHE = "JAX_COMPILATION_CACHE_DIR" not in os.environ
if OWN_CACHE:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="ecojax-tests-")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
# Subprocesses inherit these too.
os.environ["JAX_NUMPY_RANK_PROMOTION"], os.environ["JAX_NUMPY_DTYPE_PROMOTION"] = "raise", "strict"

import jax  # noqa: E402
from hypothesis import settings  # noqa: E402

if jax.__version_info__ < (0, 11) and "fusion_emitters" not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")
# Traced programs are millions of objects that stay, and by default a tenth of the time goes to scanning them.
gc.set_threshold(200_000, 20, 100)

ALLOWED_SKIPS = ("there is no GPU", "the public files are not beside the checkout")


def pytest_addoption(parser):
    parser.addoption("--without-gpu", action="store_true", help="run the tests of a GPU on whatever device there is")


def pytest_ignore_collect(collection_path, config):
    """The tests of a GPU need few packages, so that they run on a machine where nothing can be installed."""
    if config.getoption("markexpr") == "gpu" and collection_path.name.startswith("test_"):
        return collection_path.parent.name != "gpu" or None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compiled models go to one worker. Those are the tests of a file, unless they name a group."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A test that is skipped for any other reason than those that are allowed has failed."""
    report = yield
    if report.skipped and not str(report.longrepr[-1]).endswith(ALLOWED_SKIPS):
        report.outcome, report.longrepr = "failed", f"This is no reason to skip a test: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    """Nor may a whole file be skipped."""
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"A whole file is skipped: {report.longrepr}"
    return report


def pytest_unconfigure():
    if OWN_CACHE:
        shutil.rmtree(os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
