"""Sending a job to a worker, with any model classes that the worker cannot import.

Cloudpickle makes such a class empty and fills it in afterwards. Equinox fixes a class's fields when it is made, so the
copy would have no parameters. Here the fields go in first.
"""

import dataclasses
import inspect
import io
import pickle
import sys
import threading
import uuid
from functools import cache, lru_cache
from typing import Any

import cloudpickle
import equinox as eqx

from .._support.errors import InputError
from .mapper import Appetite

_rebuilt: dict[str, type] = {}
_unpacking = threading.Lock()
# What making a class adds to it, by how the names begin.
_GENERATED = (
    "_abc",
    "__abstract",
    "__annotat",
    "__dataclass",
    "__dict__",
    "__weakref__",
    "__module__",
    "__match_args__",
    "__setattr__",
    "__delattr__",
    "__replace__",
    "__firstlineno__",
    "__static_attributes__",
    "__slotnames__",
)
_FIELD_OPTIONS = ("default", "default_factory", "init", "repr", "kw_only")


@cache
def _token(cls: type) -> str:
    return uuid.uuid4().hex


def _outline(token: str, name: str, bases: tuple[type, ...], fields: list[tuple[Any, ...]], has_init: bool) -> type:
    if token not in _rebuilt:
        body: dict[str, Any] = {field: dataclasses.field(**options) for field, _, options in fields}
        # A class with an `__init__` of its own gets none made for it.
        body |= {"__init__": lambda self: None} if has_init else {}
        annotations = {field: kind for field, kind, _ in fields}
        make_class: Any = type(bases[0])
        _rebuilt[token] = make_class(name, bases, {**body, "__annotations__": annotations, "__module__": "__main__"})
    return _rebuilt[token]


def _fill(cls: type, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(cls, name, value)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
            return super().reducer_override(obj)
        if obj.__module__ != "__main__" and getattr(sys.modules.get(obj.__module__), obj.__qualname__, None) is obj:
            return NotImplemented
        is_made, own = obj.__dataclass_params__.init, inspect.get_annotations(obj)  # type: ignore[attr-defined]
        names = {field.name for field in dataclasses.fields(obj)}
        fields = [
            (name, field.type, _options_of(field))
            for name, field in obj.__dataclass_fields__.items()
            if name in own and (name in names or "InitVar" in str(field.type))
        ]
        left_out = {*(name for name, *_ in fields), *["__init__"] * is_made}
        attributes = {k: v for k, v in vars(obj).items() if k not in left_out and not k.startswith(_GENERATED)}
        outline = (_token(obj), obj.__name__, obj.__bases__, fields, "__init__" in attributes)
        return _outline, outline, attributes, None, None, _fill


def _options_of(field: dataclasses.Field) -> dict[str, Any]:
    options = {name: value for name in _FIELD_OPTIONS if (value := getattr(field, name)) is not dataclasses.MISSING}
    return {**options, "metadata": dict(field.metadata)}


def packed(job: Any) -> bytes:
    """A job as bytes. They are new each time, so that a worker traces the job afresh, as this process does."""
    try:
        _Pickler(file := io.BytesIO()).dump((uuid.uuid4(), job))
    except (pickle.PicklingError, TypeError, RecursionError) as error:
        raise InputError(
            f"The model or the function cannot be sent to a worker: {error}. "
            "Put it in a module that workers can import."
        ) from error
    return file.getvalue()


@lru_cache(maxsize=8)
def _unpacked(content: bytes) -> Any:
    return pickle.loads(content)[1]


def describe_packed(content: bytes) -> tuple[str, Appetite]:
    """The fingerprint of a job as a worker traces it, and the chunks that suit the worker's own devices."""
    with _unpacking:
        job = _unpacked(content)
    return job.mapper().fingerprint, job.mapper().appetite()


def run_packed(content: bytes, rows: Any) -> Any:
    """What a worker runs. It unpacks each job once, and so compiles it once."""
    with _unpacking:
        job = _unpacked(content)
    return job(rows)
