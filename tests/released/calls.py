"""The public interface as plain data, and the sweeps whose half-finished stores are kept beside this file.

`python calls.py FOLDER` writes both from the installed ecojax. The files here were written by commit 9bb815d.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import numpy as np

import ecojax as ej
from ecojax._cli.main import parser


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default).partition(" at 0x")[0]]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def members(cls):
    """The public members that ecojax gives a class, with the arguments of those that are methods."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("ecojax")]
    names = {name for base in own for name in (*vars(base), *getattr(base, "__annotations__", ()))}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return {
        name: arguments(getattr(cls, name)) if inspect.isfunction(getattr(cls, name, None)) else None
        for name in sorted(names)
        if not name.startswith("_")
    }


def interface():
    """Functions, classes and commands by name."""
    public = {name: getattr(ej, name) for name in ej.__all__}
    for module in ("models", "terms"):
        public |= {f"{module}.{name}": getattr(public[module], name) for name in public[module].__all__}
    public["datasets.lynx_hare"] = ej.datasets.lynx_hare
    commands = next(action for action in parser()._actions if action.dest == "command").choices
    return {
        "functions": {name: arguments(v) for name, v in public.items() if inspect.isfunction(v)},
        "classes": {name: members(v) for name, v in public.items() if inspect.isclass(v)},
        "commands": {
            name: {" ".join(a.option_strings) or a.dest: [repr(a.default), list(a.choices or ())] for a in sub._actions}
            for name, sub in commands.items()
        },
    }


class Nested(ej.Model):
    states = ("N",)
    r: float = 1.0
    limits: tuple = (2.0, 0.5)

    def rates(self, t, x):
        return (self.r * x[0] * (1 - x[0] / self.limits[0]),)


GROWTH = np.linspace(0.5, 2, 8)
CAPACITIES = np.array([0.3, 1.0, 3.0, 4.0, 0.4, 1.5, 2.5, 5.0])


def logistic_sweep(store):
    return ej.sweep(
        lambda m: ej.simulate(m, [0.1], [0, 3]).ys[-1, 0], Nested(), {"r": GROWTH}, store=store, chunk_size=4
    )


def regime_map(store):
    return ej.regimes(ej.models.RosenzweigMacArthur(), None, {"K": CAPACITIES}, store=store, chunk_size=4)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    lines = [
        f'"{group}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for group, entries in interface().items()
    ]
    (folder / "interface.json").write_text("{" + ",\n".join(lines) + "}\n")
    for call in (logistic_sweep, regime_map):
        store = folder / call.__name__
        call(store)
        (store / "result.nc").unlink()
        max(store.glob("chunk-*")).unlink()
