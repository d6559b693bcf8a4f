"""Writing a file whole or not at all, and never over a file that the same command reads."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]
# How the name of a file begins while it is being written.
SCRATCH_PREFIX = ".partial-"

_outputs: ContextVar[tuple[Path, ...]] = ContextVar("outputs", default=())


def write_file(path: PathLike, content: str | bytes | memoryview) -> None:
    """Write as `open(path, "wb")` does, except that a failure leaves the old content. Text is UTF-8."""
    content, target = content.encode() if isinstance(content, str) else content, Path(path).expanduser()
    try:
        if target.exists() and not target.is_file():
            # A pipe or a device has no content to lose, and must stay what it is.
            target.write_bytes(content)
        else:
            _replace(Path(os.path.realpath(target)), content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _replace(target: Path, content: bytes | memoryview) -> None:
    """Write a scratch file beside the target, and rename it once it is whole."""
    scratch = target.with_name(f"{SCRATCH_PREFIX}{uuid.uuid4().hex}")
    try:
        with open(scratch, "xb") as file:
            if target.exists():
                # Renaming would get round a file's write protection.
                open(target, "ab").close()
                shutil.copymode(target, scratch)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if _can_stand_in(scratch, target):
            os.replace(scratch, target)
        else:
            # The scratch file has shown that there is room.
            scratch.unlink()
            target.write_bytes(content)
    finally:
        scratch.unlink(missing_ok=True)


def _can_stand_in(scratch: Path, target: Path) -> bool:
    """Whether the target would keep its owner, its group and its hard links if another file took its name."""
    if not target.exists():
        return True
    old, new = target.stat(), scratch.stat()
    return old.st_nlink <= 1 and (old.st_uid, old.st_gid) == (new.st_uid, new.st_gid)


def make_folder(path: PathLike) -> Path:
    """A folder, which is made if it does not exist."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}.") from None
    return folder


def is_same_file(a: PathLike, b: PathLike) -> bool:
    """Whether two paths lead to one ordinary file, whatever their spelling, links and letter case."""
    first, second = Path(a).expanduser(), Path(b).expanduser()
    return os.path.isfile(first) and os.path.isfile(second) and first.samefile(second)


@contextmanager
def planning_to_write(paths: Iterable[PathLike]) -> Iterator[None]:
    """Say which files will be written, so that `refuse_planned_output` can protect every file that is read."""
    token = _outputs.set(tuple(map(Path, paths)))
    try:
        yield
    finally:
        _outputs.reset(token)


def refuse_planned_output(path: PathLike) -> None:
    """Refuse to read a file that is to be overwritten."""
    for output in _outputs.get():
        if is_same_file(path, output):
            raise InputError(f"{output} is an input of this command, and will not be overwritten.")
