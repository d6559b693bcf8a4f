"""From a request and its data to the arrays that the likelihood needs."""

from typing import NamedTuple

import numpy as np

from .._data.data import Data
from .._integration.solve import plan_for
from .._models.base import Model, signed_states
from .._models.equations import names_of, parse_for
from .._models.expression import Form, Syntax, names_in
from .._models.family import split
from .._models.groups import blocks_of, groups_of
from .._models.inputs import require_cover
from .._models.names import NAME, initial_names
from .._models.parser import parse
from .._support.errors import InputError
from .covariates import require_same_dates, set_at, stacked, tables_of
from .free import Namer
from .noise import GAUSSIAN, Column, Noise
from .observer import Observer, Run
from .request import Request, counted_part
from .unknowns import Unknowns, unknowns_of


class Series(NamedTuple):
    """One column's observations: each one's row in the data, its run, and its place among that run's times."""

    name: str
    column: Column
    rows: np.ndarray
    run: np.ndarray
    place: np.ndarray


class Setup(NamedTuple):
    """`runs.free` holds indices into the unknowns. Groups that would simulate alike share a run."""

    observer: Observer
    runs: Run
    run_of: dict[str, int]
    series: list[Series]
    unknowns: Unknowns


def set_up(model: Model, data: Data, request: Request) -> Setup:
    """Parse the expressions, and lay out the runs."""
    if text := [name for name in (*request["observe"], *request["from_columns"].values()) if data[name].dtype != float]:
        raise InputError(f"The column {text[0]!r} holds text, not numbers.")
    extra = {name: value for name, value in request["parameters"].items() if not name.startswith("noise")}
    taken = {*names_of(model), *extra}
    covariates = [
        name for name, v in data.columns.items() if v.dtype == float and NAME.fullmatch(name) and name not in taken
    ]
    counted = [counted_part(text) is not None for text in request["observe"].values()]
    columns = [
        parse_for(model, counted_part(text) or text, f"the observation of {name}", [*extra, *covariates])
        for name, text in request["observe"].items()
    ]
    written = {
        s: parse(v, [*model.parameters, *extra, *covariates], f"x0 of {s}", (), model._arrays)
        for s, v in request["x0"].items()
        if isinstance(v, str)
    }
    if both := [s for s in written if f"{s}(0)" in request["free"]]:
        raise InputError(f"{both[0]}(0) is free, so x0 must give it a number to start from, and not an expression.")
    used = set().union(*map(names_in, [*columns, *written.values()]))
    from_columns = {**{name: name for name in covariates if name in used}, **request["from_columns"]}

    labels = data.groups
    groups = {label: np.flatnonzero(labels == label) for label in dict.fromkeys(labels)}
    direct = {
        state: name
        for name, tree, total in zip(request["observe"], columns, counted)
        if (state := _state_in(tree, model.states)) and not total and _kind(request, name) is not Noise.BINOMIAL
    }
    t0s = {label: _start_time(request, np.unique(data.times[rows]), any(counted)) for label, rows in groups.items()}
    values = {
        label: {
            **extra,
            **_initial_values(model, data, request, rows, direct, {*written, *from_columns}, t0s[label]),
            **_constant(data, from_columns, label, rows),
        }
        for label, rows in groups.items()
    }
    given = next(iter(values.values()))
    starts = [
        written.get(s, Syntax(Form.NAME, (), name) if name in given else None)
        for s, name in zip(model.states, initial_names(model.states))
    ]
    constants = [name for name in given if name not in request["free"]]
    namer = Namer(model, dict.fromkeys([*extra, *covariates, *initial_names(model.states)]))
    free, fixed = (tuple(namer.slots(name)[0] for name in names) for names in (request["free"], constants))
    unknowns, index = unknowns_of(model, request, free, values)

    observed = np.any([np.isfinite(data[name]) for name in request["observe"]], axis=0)
    require_same_dates(model, data)
    layouts, inputs = {}, {}
    for label, rows in groups.items():
        times = np.unique(data.times[rows])
        t0 = t0s[label]
        tables = tables_of(model, data, request["inputs"], rows, t0 if request["t0"] is None else None)
        require_cover(model, tables, t0, data.times[rows[observed[rows] | any(counted)]].max(initial=t0))
        # Groups share a run only if their inputs are the same.
        digest = tuple(column.tobytes() for table in tables for column in table)
        inputs[digest] = tables
        layouts[label] = (
            tuple(index[label]),
            tuple(values[label][name] for name in constants),
            t0,
            tuple(times if any(counted) else np.unique(data.times[rows[observed[rows]]])),
            digest,
        )
    distinct = list(dict.fromkeys(layouts.values()))
    length = max(len(layout[3]) for layout in distinct)
    # Lengths are rounded up, so that similar data sets share their compiled code.
    length += -length % 2 ** max(3, length.bit_length() - 3)
    ts = np.array([[*times, *[times[-1] if times else t0] * (length - len(times))] for *_, t0, times, _ in distinct])
    runs = Run(
        np.array([d[0] for d in distinct]),
        np.array([d[1] for d in distinct]).reshape(len(distinct), -1),
        np.array([d[2] for d in distinct]),
        ts,
        stacked([inputs[d[4]] for d in distinct]),
    )
    run_of = {label: distinct.index(layout) for label, layout in layouts.items()}
    series = []
    for name, total in zip(request["observe"], counted):
        rows = np.flatnonzero(np.isfinite(data[name]))
        run = np.array([run_of[label] for label in labels[rows]], dtype=int)
        if total and (data.times[rows] == runs.t0[run]).any():
            raise InputError(f"{name!r} counts new cases at t0 itself, where no time has passed. Pass an earlier t0.")
        place = np.array([np.searchsorted(ts[r], t) for r, t in zip(run, data.times[rows])], dtype=int)
        series.append(Series(name, _column(data, request, name, rows), rows, run, place))
    observer = Observer(
        split(model)[0],
        free,
        fixed,
        tuple(starts),
        tuple(columns),
        tuple(counted),
        tuple(
            model.states.index(state) if state else -1 for state in (_state_in(own, model.states) for own in columns)
        ),
        plan_for(
            split(model)[0], request["solver"], "default" if any(own.shape or own.at for own in free) else "forward"
        ),
    )
    return Setup(observer, runs, run_of, series, unknowns)


def _kind(request: Request, column: str) -> Noise:
    return Noise(request["noise"] if isinstance(request["noise"], str) else request["noise"][column])


def _start_time(request: Request, times: np.ndarray, counted: bool) -> float:
    if request["t0"] is None:
        # The first count of new cases covers an interval like the next one.
        return float(2 * times[0] - times[1] if counted and len(times) > 1 else times[0])
    if times[0] < request["t0"]:
        raise InputError(
            f"The data begin at {times[0]:g}, before t0 = {request['t0']:g}. "
            "Leave such rows out with data.select(data.times >= t0)."
        )
    return request["t0"]


def _constant(data: Data, from_columns: dict[str, str], label: str, rows: np.ndarray) -> dict[str, float]:
    found = {}
    for name, column in from_columns.items():
        distinct = np.unique(data[column][rows][np.isfinite(data[column][rows])])
        if len(distinct) != 1:
            where = f"in the group {label!r}" if data.group else "and the data have no groups: pass group= to read_data"
            raise InputError(
                f"The column {column!r} must have one value in each group, but it has {len(distinct)} {where}."
            )
        found[name] = float(distinct[0])
    return found


def _initial_values(
    model: Model, data: Data, request: Request, rows: np.ndarray, direct: dict[str, str], settled: set[str], t0: float
) -> dict[str, float]:
    """From x0, or else the first observation, or else the model. A memory follows from the other states."""
    found, pulsed, signed = {}, set_at(model, t0), signed_states(model)
    initial = None if model.initial is None else np.asarray(model.initial)
    for k, (state, name) in enumerate(zip(model.states, initial_names(model.states))):
        seen = data[direct[state]][rows] if state in direct else np.zeros(0)
        times, seen = data.times[rows][np.isfinite(seen)] if len(seen) else seen, seen[np.isfinite(seen)]
        if state in settled or name in settled:
            continue
        if state in request["x0"]:
            found[name] = float(request["x0"][state])
        elif len(seen) and state not in pulsed:
            found[name] = float(seen[times == times[0]].mean())
            if found[name] <= 0 and (seen > 0).any() and not signed[k]:
                found[name] = 0.5 * seen[seen > 0].min() if name in request["free"] else 0.0
        elif initial is not None:
            found[name] = float(initial[k])
    blocks = blocks_of(model.states)
    is_known = np.array([f"{s}(0)" in found or not settled.isdisjoint((s, f"{s}(0)")) for s in model.states])
    for name in model._complete({name: np.ones(np.shape(own)) for name, own in blocks.items() if is_known[own].all()}):
        is_known[blocks[name]] = True
    unknown = set(request["free"]) - found.keys()
    if lacking := [s for s, known in zip(model.states, is_known) if not known or f"{s}(0)" in unknown]:
        reason = "is changed by an event at the start" if lacking[0] in pulsed else "is not observed on its own"
        raise InputError(f'{lacking[0]} {reason}, so it needs an initial value: pass x0={{"{lacking[0]}": ...}}.')
    return found


def _state_in(tree: Syntax, states: tuple[str, ...]) -> str | None:
    """The state that an expression is, if it is just that."""
    if tree.kind is Form.ENTRY and tree.value.name in groups_of(states):
        return states[groups_of(states)[tree.value.name].places[tuple(place.offset for place in tree.value.places)]]
    return tree.value if tree.kind is Form.NAME and tree.value in blocks_of(states) else None


def _column(data: Data, request: Request, name: str, rows: np.ndarray) -> Column:
    kind, y, trials = _kind(request, name), data[name][rows], np.ones(len(rows))

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise InputError(
                f"The column {name!r} has {y[wrong][0]:g} at time {data.times[rows][wrong][0]:g} ({wrong.sum()} "
                f"such value(s)), {problem}"
            )

    if not len(y):
        raise InputError(f"The column {name!r} has no values.")
    refuse((y < 0) & (kind is not Noise.NORMAL), f'and {kind} noise cannot be negative. Use noise="normal".')
    refuse(
        (y == 0) & (kind is Noise.LOGNORMAL),
        'and lognormal noise cannot give zero. Use noise="negative_binomial" or "poisson" for counts, "log1p" or '
        '"normal" for densities, or mark the zeros as missing.',
    )
    if kind is Noise.BINOMIAL:
        if name not in request["trials"]:
            raise InputError(
                f'Binomial noise needs the number examined: pass trials={{"{name}": ...}} with a column or a number.'
            )
        given = request["trials"][name]
        trials = trials * (data[given][rows] if isinstance(given, str) else given)
        refuse(~(trials > 0) | (y > trials), "which does not fit the number examined there.")
        if (y % 1).any() and (y <= 1).all():
            return Column(kind, y * trials, trials)
    refuse(
        (np.abs(y - y.round()) > 1e-9) & (kind not in GAUSSIAN),
        f'and {kind} noise needs whole counts. For densities use noise="lognormal", "log1p" or "normal".',
    )
    return Column(kind, y, trials)
