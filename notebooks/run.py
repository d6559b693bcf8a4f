"""Execute every notebook, or those that are named. Fails if one is stored with outputs. The files stay unchanged."""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# Most of a notebook's time is compilation, on one core.
AT_ONCE = 2


def execute(path):
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    if any(cell.get("outputs") for cell in notebook.cells):
        sys.exit(f"{path.name} is stored with outputs. Clear them.")
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": folder}}).execute()
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


with ThreadPoolExecutor(AT_ONCE) as pool:
    list(pool.map(execute, map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")))))
