"""Writing acts as `open(path, "w")` does, but a failure leaves the old content."""

import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from ecojax._support.writing import write_file


def test_a_new_file_has_ordinary_permissions_and_an_old_one_keeps_its_own(tmp_path):
    ordinary, new, private = (tmp_path / name for name in ("ordinary", "new", "private"))
    ordinary.write_text("")
    private.touch(0o600)
    write_file(new, "text")
    write_file(private, "text")
    assert new.stat().st_mode == ordinary.stat().st_mode
    assert stat.S_IMODE(private.stat().st_mode) == 0o600 and private.read_text() == "text"


def test_links_stay_links(tmp_path):
    target, symbolic, hard = (tmp_path / name for name in ("target", "symbolic", "hard"))
    symbolic.symlink_to(target)
    write_file(symbolic, "first")
    assert symbolic.is_symlink() and target.read_text() == "first"
    hard.hardlink_to(target)
    write_file(hard, "second")
    assert target.read_text() == "second" and len(list(tmp_path.iterdir())) == 3


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write_file, pipe, "text")
        assert pipe.read_text() == "text"
        writing.result()
    assert pipe.is_fifo()


# A limit on the size of a file stands in for a full disk.
FULL_DISK = """
import resource, sys, numpy as np, xarray as xr, ecojax as ej
from ecojax._batch.store import write_dataset
dataset = xr.Dataset({"value": ("point", np.ones(10_000))})
resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
try:
    write_dataset(dataset, sys.argv[1])
except ej.InputError as error:
    print(error)
"""


def test_a_full_disk_leaves_the_old_file(tmp_path):
    (tmp_path / "result.nc").write_text("old")
    said = subprocess.check_output([sys.executable, "-c", FULL_DISK, tmp_path / "result.nc"], text=True)
    assert "Cannot write" in said
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"result.nc": "old"}
