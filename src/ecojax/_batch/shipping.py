"""Sending a job to a worker, with any model classes that the worker cannot import.

Cloudpickle makes such a class empty and fills it in afterwards. Equinox fixes a class's fields when it is made, so the
copy would have no parameters. Here the fields go in first.
"""

import dataclasses
import io
import pickle
import sys
import threading
import uuid
from functools import cache, lru_cache
from typing import Any

import cloudpickle
import equinox as eqx

_rebuilt: dict[str, type] = {}
_unpacking = threading.Lock()
_METHODS = ("__call__", "__post_init__", "__check_init__")


@cache
def _token(cls: type) -> str:
    return uuid.uuid4().hex


def _outline(token: str, name: str, bases: tuple[type, ...], fields: list[tuple[Any, ...]]) -> type:
    if token not in _rebuilt:
        body = {field: eqx.field(**options) for field, _, options in fields}
        annotations = {field: kind for field, kind, _ in fields}
        _rebuilt[token] = type(bases[0])(
            name, bases, {**body, "__annotations__": annotations, "__module__": "__main__"}
        )  # type: ignore[misc]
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
        fields = []
        for f in dataclasses.fields(obj):
            default = {} if f.default is dataclasses.MISSING else {"default": f.default}
            fields.append((f.name, f.type, {"static": f.metadata.get("static", False), "kw_only": True, **default}))
        names = {name for name, *_ in fields}
        attributes = {
            k: v for k, v in vars(obj).items() if k in _METHODS or not (k.startswith(("__", "_abc")) or k in names)
        }
        return _outline, (_token(obj), obj.__name__, obj.__bases__, fields), attributes, None, None, _fill


def packed(job: Any) -> bytes:
    """A job as bytes."""
    _Pickler(file := io.BytesIO()).dump(job)
    return file.getvalue()


@lru_cache(maxsize=8)
def _unpacked(content: bytes) -> Any:
    return pickle.loads(content)


def run_packed(content: bytes, rows: Any) -> Any:
    """What a worker runs. It unpacks each job once, and so compiles it once."""
    with _unpacking:
        job = _unpacked(content)
    return job(rows)
