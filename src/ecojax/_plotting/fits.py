"""Data, fits, residuals and profiles."""

from typing import Any

import numpy as np

from .style import colour, legend_beside, panels, plain, returned

_MOST_GROUPS, _MOST_PANELS = 8, 12


def plot_data(data: Any, columns: list[str], ax: Any, log: bool) -> Any:
    """A panel for each column, or all in one if a single axes is given."""
    axes, labels = panels(ax, len(columns) if np.size(ax) > 1 or ax is None else 1, height=1.8), data.groups
    for k, name in enumerate(columns):
        panel = axes[k % len(axes)]
        for number, label in enumerate(dict.fromkeys(labels)):
            rows = (labels == label) & np.isfinite(data[name])
            panel.plot(
                data.times[rows], data[name][rows], ".-", lw=0.6, color=colour(k), label=None if number else plain(name)
            )
        panel.set(ylabel=plain(name) if len(axes) == len(columns) else "", yscale="log" if log else "linear")
    axes[-1].set_xlabel(plain(data.time))
    if len(axes) < len(columns):
        legend_beside(axes[0])
    return returned(axes)


def plot_fit(fit: Any, ax: Any, group: Any, log: bool) -> Any:
    """A panel for each column. Groups that share a simulation share a colour."""
    observed, run_of = fit.residuals, fit._likelihood.run_of
    columns, runs = (
        list(dict.fromkeys(observed["column"])),
        list(dict.fromkeys(run_of.values()))[:_MOST_GROUPS] if group is None else [fit._run(group)],
    )
    count, columns = len(columns), columns[:_MOST_PANELS]
    axes = panels(ax, len(columns) if np.size(ax) > 1 or ax is None else 1, width=8.0)
    if count > len(columns):
        axes[0].set_title(f"the first {len(columns)} of {count} columns", fontsize="small", loc="left")
    for number, run in enumerate(runs):
        members = [label for label, own in run_of.items() if own == run]
        band = fit.predict(group=members[0])
        for k, name in enumerate(columns):
            panel, tint, part = axes[k % len(axes)], colour(number if len(runs) > 1 else k), band.sel(column=name)
            rows = observed[(observed["column"] == name) & observed["group"].isin(members)]
            if not len(rows):
                continue
            label = ", ".join(members[:3]) + ", ..." * (len(members) > 3) if len(runs) > 1 else name
            panel.plot(part["time"], part["expected"], color=tint, label=plain(label))
            panel.fill_between(
                part["time"],
                part["low"],
                part["high"],
                color=tint,
                alpha=0.25,
                lw=0,
                label=None if len(runs) > 1 else "95% band",
            )
            if len(runs) == 1:
                panel.fill_between(
                    part["time"],
                    part["observation_low"],
                    part["observation_high"],
                    color=tint,
                    alpha=0.1,
                    lw=0,
                    label="95% of observations",
                )
            panel.plot(
                rows["time"],
                rows["observed"],
                "o",
                color=tint,
                markersize=3.5,
                markeredgecolor="black",
                markeredgewidth=0.4,
            )
            panel.set(ylabel=plain(name) if len(axes) == len(columns) else "", yscale="log" if log else "linear")
    for panel, name in zip(axes, columns):
        top = observed["observed"][(observed["column"] == name) | (len(axes) < len(columns))].max()
        if not log and 0 < 3 * top < panel.get_ylim()[1]:
            panel.set_ylim(min(0, observed["observed"].min()), 3 * top)
        legend_beside(panel)
    axes[-1].set_xlabel(plain(fit.data.time))
    if group is None and len(set(run_of.values())) > len(runs):
        axes[0].set_title(f"the first {len(runs)} of {len(set(run_of.values()))} distinct groups", fontsize="small")
    return returned(axes)


def plot_residuals(fit: Any, ax: Any) -> Any:
    """Residuals against time."""
    (ax,) = panels(ax)
    for k, (name, rows) in enumerate(fit.residuals.groupby("column", sort=False)):
        ax.plot(rows["time"], rows["residual"], "o", color=colour(k), markersize=4, label=plain(name))
    ax.axhspan(-2, 2, color="#f0f0f0", zorder=0)
    ax.axhline(0, color="grey", lw=0.7)
    ax.set(xlabel=plain(fit.data.time), ylabel="residual, in standard deviations")
    legend_beside(ax)
    return ax


def plot_profiles(profiles: Any, ax: Any) -> Any:
    """A panel for each parameter."""
    axes = panels(ax, len(profiles.values), min(3, len(profiles.values)), share=False, width=8.0)
    for panel, (name, values) in zip(axes, profiles.values.items()):
        panel.plot(values, profiles.deviance[name], ".-", color=colour(0))
        panel.axhline(profiles.threshold, color="grey", lw=0.8, ls="--")
        panel.set(
            xlabel=plain(name),
            xscale="log" if values.min() > 0 and values.max() > 30 * values.min() else "linear",
            ylim=(None, 1.8 * profiles.threshold),
        )
    axes[0].set_ylabel("deviance")
    return returned(axes)
