"""Data, fits, residuals and profiles."""

from typing import Any

import numpy as np

from .._data.data import group_numbers
from .smoothing import smoothed
from .style import colour, legend_beside, panels, plain, returned, say_how_many, symbols
from .ticks import tidy

_MOST_GROUPS, _MOST_PANELS = 8, 12
# More observations than this are drawn small, so that the curve shows through.
_MANY_POINTS, _SMALL_POINTS = 200, {"markersize": 1.5, "markeredgewidth": 0.2}


def _shown(data: Any, times: Any) -> np.ndarray:
    """Times as they are drawn: as dates, if the data had them."""
    return data.dates_of(np.asarray(times)) if data.origin else np.asarray(times)


def _label_time(axes: list[Any], data: Any) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    is_duration = data.time_unit and not data.origin
    axes[-1].set_xlabel(plain(f"{data.time}, in {data.time_unit}s" if is_duration else data.time))
    for panel in axes if data.origin else ():
        panel.xaxis.set_major_locator(ticks := AutoDateLocator())
        panel.xaxis.set_major_formatter(ConciseDateFormatter(ticks))
    for panel in axes:
        tidy(panel, data.times)


def plot_data(data: Any, columns: list[str], ax: Any, log: bool) -> Any:
    """A panel for each column, or all in one if a single axes is given."""
    axes = panels(ax, len(columns) if np.size(ax) > 1 or ax is None else 1, height=1.8)
    groups = group_numbers([data.groups], len(data))
    by_group = np.argsort(groups, kind="stable")
    for k, name in enumerate(columns):
        panel = axes[k % len(axes)]
        rows = by_group[np.isfinite(data[name][by_group])]
        # One line with a gap before each further group is drawn far faster than a line for each.
        starts = np.flatnonzero(np.diff(groups[rows])) + 1
        times = np.insert(data.times[rows], starts, data.times[rows[starts]])
        values = np.insert(data[name][rows], starts, np.nan)
        panel.plot(_shown(data, times), values, ".-", lw=0.6, color=colour(k), label=plain(name))
        panel.set(ylabel=plain(name) if len(axes) == len(columns) else "", yscale="log" if log else "linear")
    _label_time(axes, data)
    if len(axes) < len(columns):
        legend_beside(axes[0])
    return returned(axes)


def plot_fit(fit: Any, ax: Any, group: Any, log: bool, until: float | None) -> Any:
    """A panel for each column. Groups that share a simulation share a colour."""
    observed, run_of = fit.residuals, fit._likelihood.run_of
    runs = list(dict.fromkeys(run_of.values()))[:_MOST_GROUPS] if group is None else [fit._run(group)]
    every = list(dict.fromkeys(observed["column"]))
    columns = every[:_MOST_PANELS]
    axes = panels(ax, len(columns) if np.size(ax) > 1 or ax is None else 1, width=8.0)
    say_how_many(axes[0], "first", len(columns), len(every), "columns")
    for number, run in enumerate(runs):
        members = [label for label, own in run_of.items() if own == run]
        rows = observed[observed["group"].isin(members)]
        bands = _bands(fit, members[0], rows, until)
        for k, name in enumerate(columns):
            if name not in bands:
                continue
            panel, tint = axes[k % len(axes)], colour(number if len(runs) > 1 else k)
            label = ", ".join(members[:3]) + ", ..." * (len(members) > 3) if len(runs) > 1 else name
            _draw_band(panel, fit.data, bands[name], tint, plain(label), len(runs) == 1)
            own = rows[rows["column"] == name]
            size = {"markersize": 3.5, "markeredgewidth": 0.4} if len(own) <= _MANY_POINTS else _SMALL_POINTS
            panel.plot(_shown(fit.data, own["time"]), own["observed"], "o", color=tint, markeredgecolor="black", **size)
            panel.set(ylabel=plain(name) if len(axes) == len(columns) else "", yscale="log" if log else "linear")
    for panel, name in zip(axes, columns):
        top = observed["observed"][(observed["column"] == name) | (len(axes) < len(columns))].max()
        top = max(np.nanmax(line.get_ydata()) for line in panel.lines) if until and panel.lines else top
        if not log and 0 < 3 * top < panel.get_ylim()[1]:
            panel.set_ylim(min(0, observed["observed"].min()), 3 * top)
        if panel.lines:
            legend_beside(panel)
    _label_time(axes, fit.data)
    if group is None and len(set(run_of.values())) > len(runs):
        axes[0].set_title(f"the first {len(runs)} of {len(set(run_of.values()))} distinct groups", fontsize="small")
    return returned(axes)


def _bands(fit: Any, group: str, rows: Any, until: float | None) -> dict[str, Any]:
    """The prediction of each column that a group has. New cases are counted over that column's own intervals."""
    likelihood, found, made = fit._likelihood, {}, {}
    for series, is_counted in zip(likelihood.series, likelihood.observer.counted):
        times = np.unique(rows["time"][rows["column"] == series.name])
        if not len(times):
            continue
        ts = times if series.name in fit.data.since else fit._times(group, is_counted)
        ts = ts if until is None else np.append(ts, fit._later_times(group, until, is_counted))
        if ts.tobytes() not in made:
            made[ts.tobytes()] = fit.predict(ts, group=group)
        found[series.name] = made[ts.tobytes()].sel(column=series.name)
    return found


def _draw_band(panel: Any, data: Any, band: Any, tint: str, label: str, is_alone: bool) -> None:
    times = _shown(data, band["time"])
    panel.plot(times, band["expected"], color=tint, label=label, zorder=3)
    name = "95% band" if is_alone else None
    panel.fill_between(times, band["low"], band["high"], color=tint, alpha=0.25, lw=0, label=name)
    if is_alone:
        ends = band["observation_low"], band["observation_high"]
        panel.fill_between(times, *ends, color=tint, alpha=0.1, lw=0, label="95% of observations")


def plot_residuals(fit: Any, ax: Any) -> Any:
    """Residuals against time."""
    (ax,) = panels(ax)
    for k, (name, rows) in enumerate(fit.residuals.groupby("column", sort=False)):
        ax.plot(_shown(fit.data, rows["time"]), rows["residual"], "o", color=colour(k), markersize=4, label=plain(name))
    ax.axhspan(-2, 2, color="#f0f0f0", zorder=0)
    ax.axhline(0, color="grey", lw=0.7)
    ax.set_ylabel("residual, in standard deviations")
    _label_time([ax], fit.data)
    legend_beside(ax)
    return ax


def plot_profiles(profiles: Any, ax: Any) -> Any:
    """A panel for each parameter."""
    columns = min(3, len(profiles.values))
    axes = panels(ax, len(profiles.values), columns, share=False, width=8.0)
    for panel, (name, values) in zip(axes, profiles.values.items()):
        panel.plot(*_profile_line(values, profiles.deviance[name]).T, color=colour(0))
        panel.plot(values, profiles.deviance[name], ".", color=colour(0))
        panel.axhline(profiles.threshold, color="grey", lw=0.8, ls="--")
        panel.set(
            xlabel=symbols(name),
            xscale="log" if values.min() > 0 and values.max() > 30 * values.min() else "linear",
            ylim=(None, 1.8 * profiles.threshold),
        )
        tidy(panel)
    for panel in axes[::columns]:
        panel.set_ylabel("deviance")
    axes[0].set_title(f"dashed: the {100 * profiles.level:g}% interval", fontsize="small", loc="left")
    return returned(axes)


def _profile_line(values: np.ndarray, deviance: np.ndarray) -> np.ndarray:
    """A smooth line through a profile. The signed root of the deviance is nearly straight, so that is interpolated."""
    least = np.min(deviance)
    sides = np.sign(values - values[np.argmin(deviance)])
    rows = smoothed(np.column_stack([values, sides * np.sqrt(deviance - least)]))
    return np.column_stack([rows[:, 0], rows[:, 1] ** 2 + least])
