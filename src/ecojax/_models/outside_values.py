"""What the code of a class can read from outside its model, such as global variables and class attributes.

Tracing `rates` again shows any change in those, but takes longer than a short run. A *snapshot* of them is quick, and
while it stays the same there is nothing to trace. Code that may read what a snapshot cannot see has none.
"""

import dis
import enum
import sys
import types
from collections.abc import Hashable, Iterable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np

from .equations import Parsed

Snapshot = tuple[Hashable, ...]
# The code of these packages is taken to give the same results from the same arguments.
_LIBRARIES = frozenset(
    {"abc", "builtins", "dataclasses", "ecojax", "enum", "equinox", "functools", "itertools", "jax", "jaxlib"}
    | {"jaxtyping", "math", "numpy", "operator", "types", "typing"}
)
# The exceptions among their names, which read files, run text, draw numbers, or find a variable by its name.
_IMPURE = frozenset(
    {"open", "input", "eval", "exec", "globals", "__import__", "__globals__", "random"}
    | {"load", "loadtxt", "genfromtxt", "fromfile", "memmap"}
)
_PLAIN = (type(None), bool, int, str, bytes, range, type(Ellipsis))
# Beyond this many values, tracing is as quick as a snapshot.
_MOST_VALUES = 2000
# The same for the bytes of one array.
_MOST_BYTES = 1_000_000
# What Python and Equinox keep in every class, and no rates read.
_BOOKKEEPING = (
    "__dict__",
    "__weakref__",
    "__doc__",
    "__annotat",
    "__dataclass",
    "__abstract",
    "_abc_",
    "__slotnames__",
)


class _HiddenError(Exception):
    """Some value cannot be seen into."""


class _Same:
    """Equal for the very same object, which it keeps alive so that no other can take its address."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._value is other._value


class _Names(NamedTuple):
    """The global names and attributes in some code and its inner functions, and the packages that it imports."""

    used: tuple[str, ...]
    imported: frozenset[str]


def snapshot_of(value: object) -> Snapshot | None:
    """All that an object's code can reach, to compare with a later snapshot. None if some of that is hidden."""
    walk = _Walk()
    try:
        walk.visit(value)
    except (_HiddenError, RecursionError):
        return None
    return tuple(walk.found)


@lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> _Names:
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    imports = (step.argval.partition(".")[0] for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")
    used = set(code.co_names).union(*(names.used for names in inner))
    return _Names(tuple(sorted(used)), frozenset(imports).union(*(names.imported for names in inner)))


def _is_library(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


class _Walk:
    """A flat record of some values and of all that they lead to."""

    def __init__(self) -> None:
        self.found: list[Hashable] = []
        self._seen: dict[int, object] = {}

    def visit(self, value: object) -> None:
        if len(self.found) > _MOST_VALUES:
            raise _HiddenError
        kind = type(value)
        if kind in _PLAIN:
            self.found.append((kind, value))
        elif kind in (float, complex):
            # As text, NaN equals itself and the two zeros differ.
            self.found.append(repr(value))
        elif isinstance(value, np.ndarray | np.generic):
            self._visit_array(value)
        elif isinstance(value, jax.core.Tracer):
            raise _HiddenError
        elif kind in (tuple, list, set, frozenset):
            self._visit_all(value)  # type: ignore[arg-type]
        elif kind is dict:
            self._visit_all(value.items())  # type: ignore[attr-defined]
        elif id(value) in self._seen:
            self.found.append(_Same(value))
        else:
            self._seen[id(value)] = value
            self._visit_object(value)

    def _visit_all(self, values: Iterable[object]) -> None:
        self.found.append("begin")
        for value in values:
            self.visit(value)
        self.found.append("end")

    def _visit_array(self, array: np.ndarray | np.generic) -> None:
        if array.dtype.hasobject or array.nbytes > _MOST_BYTES or isinstance(array, np.ma.MaskedArray):
            raise _HiddenError
        self.found.append((array.shape, array.dtype, array.tobytes()))

    def _visit_object(self, value: object) -> None:
        if isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif isinstance(value, type):
            self._visit_class(value)
        elif isinstance(value, types.ModuleType):
            self._visit_module(value)
        elif isinstance(value, jax.Array | np.ufunc | np.dtype | enum.Enum | Parsed):
            # These never change.
            self.found.append(_Same(value))
        elif isinstance(value, types.BuiltinFunctionType):
            self._visit_all([value.__name__, value.__self__])
        elif isinstance(value, types.MethodType):
            self._visit_all([value.__func__, value.__self__])
        elif isinstance(value, partial):
            self._visit_all([value.func, value.args, value.keywords])
        elif isinstance(value, property):
            self.visit(value.fget)
        elif isinstance(value, staticmethod | classmethod):
            self.visit(value.__func__)
        else:
            self._visit_instance(value)

    def _visit_function(self, function: types.FunctionType) -> None:
        self.found.append(_Same(function.__code__))
        # A decorator copies `__module__` from the function that it wraps, but not the globals.
        if not _is_library(function.__globals__.get("__name__")):
            names = _names_in(function.__code__)
            if not (_IMPURE.isdisjoint(names.used) and names.imported <= _LIBRARIES):
                raise _HiddenError
            self._visit_all((name, function.__globals__[name]) for name in names.used if name in function.__globals__)
            self._visit_all([function.__defaults__, function.__kwdefaults__])
        try:
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:
            raise _HiddenError from None
        self._visit_all([*cells, vars(function)])

    def _visit_class(self, cls: type) -> None:
        self.found.append(_Same(cls))
        if not _is_library(cls.__module__):
            self._visit_all(item for item in vars(cls).items() if not item[0].startswith(_BOOKKEEPING))
            self._visit_all(cls.__bases__)

    def _visit_module(self, module: types.ModuleType) -> None:
        self.found.append(_Same(module))
        if _is_library(module.__name__):
            return
        is_installed = "site-packages" in str(getattr(module, "__file__", ""))
        if is_installed or module.__name__.partition(".")[0] in sys.stdlib_module_names:
            raise _HiddenError
        self._visit_all(item for item in vars(module).items() if not item[0].startswith("__"))

    def _visit_instance(self, instance: object) -> None:
        """An object whose attributes are all that it holds. A type that is written in C may hold more."""
        kinds = type(instance).__mro__[:-1]
        if hasattr(instance, "__wrapped__") and _is_library(type(instance).__module__):
            self._visit_all([type(instance), instance.__wrapped__])
        elif isinstance(instance, tuple):
            self._visit_all([type(instance), *instance])
        elif isinstance(instance, types.SimpleNamespace) or kinds and all(map(_holds_only_attributes, kinds)):
            self._visit_all([type(instance), getattr(instance, "__dict__", None)])
        else:
            raise _HiddenError


def _holds_only_attributes(cls: type) -> bool:
    """Whether a class is written in Python, and has no slots."""
    attributes = vars(cls)
    is_written_in_c = "__module__" not in attributes or isinstance(attributes.get("__new__"), types.BuiltinFunctionType)
    return not is_written_in_c and not attributes.get("__slots__")
