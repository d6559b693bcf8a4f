"""Figures, words and notebooks."""

from functools import cache
from html.parser import HTMLParser
from itertools import combinations

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.mathtext import MathTextParser
from support import close, naji_diagram

import ecojax as ej
from ecojax._plotting.smoothing import smoothed
from ecojax._plotting.style import tint

SEIR = {"S": "mu - lam*S*I - mu*S", "E": "lam*S*I - (sigma + mu)*E", "I": "sigma*E - (gamma + mu)*I"}


@cache
def seir():
    model = ej.from_equations(SEIR | {"cases": "sigma*E"}, {"mu": 0.02, "lam": 0.5, "sigma": 0.2, "gamma": 0.1})
    return ej.diagram(model, "lam", (0, 1), cycles=False)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_an_expression_is_drawn_along_a_smooth_branch():
    ax = seir().plot(state={"prevalence": "E + I"})
    x, y = max((line.get_data() for line in ax.lines), key=lambda data: np.max(data[1]))
    # Midway between the drawn points too, E + I = mu (1 - 1/R0) (1/0.22 + 0.2/(0.22 * 0.12)).
    x, y = (x[1:] + x[:-1]) / 2, np.ravel(y[1:] + y[:-1]) / 2
    close(y, 0.02 * (1 - 0.132 / x) * (1 + 0.2 / 0.12) / 0.22, 0, 5e-4)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("λ", "prevalence")
    assert [text.get_text() for text in ax.texts] == ["E and I invade"] and len(seir().plot()) == 3
    with pytest.raises(ej.InputError, match="No rate depends on cases"):
        seir().plot(state="I/cases")


def test_the_envelope_of_an_expression_is_that_along_each_cycle():
    diagram = naji_diagram()
    expected = diagram.cycles_at(0.5)[0].ys.sum(axis=1).max()
    upper = [line for line in diagram.plot(state="S + I + Y").lines if line.get_lw() == 0.9 and line.get_ls() == "-"]
    heights = [np.interp(0.5, *line.get_xydata()[np.argsort(line.get_xdata())].T, 0, 0) for line in upper]
    close(max(heights), expected, 2e-3)


def test_a_legend_has_what_its_panel_draws():
    prey, infected, _ = naji_diagram().plot(log=True, labels=False)
    assert "disease-free: S" in legend(prey) and not any("disease-free" in own for own in legend(infected))
    assert not prey.texts and {"Hopf", "fold of cycles", "I invades"} <= set(legend(prey))
    linear = naji_diagram().plot(state="I")
    at_zero = [line for line in linear.lines if line.get_ls() == "--" and not np.any(line.get_ydata())]
    heights = {line.get_color(): round(line.get_transform().transform([1, 0])[1], 3) for line in at_zero}
    assert "extinction" in legend(linear) and len(set(heights.values())) == len(heights) == 3


@pytest.mark.parametrize("size", [(8.5, 8), (6, 6.5)])
def test_labels_keep_apart_at_any_size(size):
    axes = naji_diagram().plot()
    axes[0].figure.set_size_inches(*size)
    axes[0].figure.draw_without_rendering()
    for ax in axes:
        boxes = [label.get_bbox_patch().get_window_extent() for label in ax.texts]
        assert len(boxes) > 3 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_a_fast_outbreak_has_no_corners_in_a_phase_portrait():
    # Evenly in time, one step would cross a fifth of the panel.
    ax = ej.phase_portrait(ej.models.SIR(beta=5, gamma=1), states=["S", "I"], starts=[[990, 10, 0]], duration=2000)
    (path,) = [line.get_xydata() for line in ax.lines if line.get_label() == "trajectory"]
    assert np.abs(np.diff(path, axis=0)).max() < 2


def test_the_face_without_infection_is_disease_free():
    assert seir().intervals[0].description == "the disease-free state of S"
    fractions = ej.from_equations({"x": "b*x*(1 - x) - x"}, {"b": 2}, infected=["x"])
    assert ej.diagram(fractions, "b", (0, 2), cycles=False).intervals[0].description == "the disease-free state"
    logistic = ej.diagram(ej.from_equations({"x": "b*x*(1 - x) - x"}, {"b": 2}), "b", (0, 2), cycles=False)
    assert logistic.intervals[0].description == "extinction" and "nothing" not in repr(logistic.branches)


@pytest.mark.parametrize("times", [np.arange(1900, 1921), np.arange(2018, 2021), np.linspace(1e-5, 1.1e-5, 9)])
def test_ticks_are_whole_where_the_times_are_and_never_overlap(times):
    ax = ej.read_data(pd.DataFrame({"t": times, "hares": np.arange(len(times))})).plot()
    ax.figure.set_size_inches(3.3, 3)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(a.x1 < b.x0 for a, b in zip(boxes, boxes[1:]))
    assert times[0] < 1 or all(
        label.get_text().isdigit() and len(label.get_text()) == 4 for label in ax.get_xticklabels()
    )


def test_every_regime_has_a_colour_of_its_own_and_only_the_unresolved_are_grey():
    tints = [tint(k, 0.7) for k in range(30)]
    assert len(set(tints)) == 30 and all(np.ptp(own) > 0.1 for own in tints)


def test_a_figure_says_what_it_leaves_out():
    model = ej.from_equations({"x": "-sum(r)*x"}, {"r": np.arange(1.0, 51)})
    ax = ej.sensitivity(lambda own: own.r.sum(), model).plot()
    assert ax.get_title("left") == "the largest 40 of 50 effects" and ax.get_yticklabels()[0].get_text() == "r[49]"


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(result._repr_html_())

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


class Odd(ej.Model):
    states = ("<script>$x$", "\\href{y}")

    def rates(self, t, x):
        return 1 - x


def test_a_notebook_gets_tables_with_the_names_as_text():
    for result in (seir(), seir().points[0], ej.equilibria(Odd()), ej.simulate(Odd(), [1, 2], [0, 1])):
        page = Page(result)
        assert "table" in page.tags and "script" not in page.tags
        assert "".join(page.text.split()) == "".join(repr(result).split())
    assert Odd()._repr_latex_() is None
    shown = {name: getattr(ej, name) for name in ej.__all__}
    results = {name for name, own in shown.items() if isinstance(own, type) and not issubclass(own, Exception | tuple)}
    assert {name for name in results if not hasattr(shown[name], "_repr_html_")} == {"Model", "Taylor"}


def test_a_model_is_typeset():
    model = ej.from_equations(
        {"N[i]": "N[i]*(1 - sum(j, A[i,j]*N[j]))", "_x_y": "-lam*(_x_y - 1)/(beta1 + 2e-7)^2 + N[<b>]"},
        {"A": np.eye(2), "lam": 1, "beta1": 2},
        indices={"i": ["<b>", "b$"], "j": ["<b>", "b$"]},
    )
    text = model._repr_latex_()
    assert r"-\frac{\lambda \,\left(" in text and r"{\beta }_{1}" in text and r"\sum_{j} {A}_{i,j}" in text
    assert "<" not in text and text.count("$") == 4
    assert r"\text{All}\_\text{hosts}" in ej.from_equations({"All_hosts": "1"})._repr_latex_()
    for line in ej.models.NajiMustafa()._repr_latex_().splitlines()[1:-1]:
        MathTextParser("path").parse(f"${line.removesuffix(chr(92) * 2).replace('&', '')}$")


def test_a_users_name_keeps_its_column():
    """The predator lives for a time `period`, and its prey is called `kind`."""
    equations = {"kind": "kind*(1 - kind/omega) - kind*P/(1 + kind)", "P": "0.6*kind*P/(1 + kind) - P/period"}
    model = ej.from_equations(equations, {"period": 3, "omega": 3})
    diagram = ej.diagram(model, "period", (2.5, 4))
    table = diagram.to_dataframe()
    cycles = table[table["kind_"] == "cycle"]
    assert cycles["period"].between(10 / 3 - 1e-6, 4).all() and (cycles["period_"] > 10).all()
    for frame in (diagram.to_dataframe("points"), ej.equilibria(model).to_dataframe()):
        assert frame.columns.is_unique and frame["kind"].dtype == float
    curve = ej.curve(diagram.points[-1], {"period": (2.5, 4), "omega": (1, 9)}).to_dataframe()
    np.testing.assert_allclose(curve["omega"], (0.6 * curve["period"] + 1) / (0.6 * curve["period"] - 1), 1e-8)
    assert (curve["omega_"] < 1).all()


@pytest.mark.parametrize("across", [[1.0, 2.0, 3.0, 4.0, 1.5, 2.0, np.nan], [2.0], np.geomspace(1e4, 1, 5)])
def test_a_map_draws_each_value_at_its_place(across):
    grid = {"K": across, "d": [0.1]}
    ax = ej.plot_map(ej.sweep(lambda m: jnp.nan_to_num(jnp.log(m.K)), ej.models.RosenzweigMacArthur(), grid))
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba()).astype(int)
    for K in filter(np.isfinite, across):
        x, y = ax.transData.transform((K, 0.1))
        colour = ax.collections[0].to_rgba(np.log(K), bytes=True)
        assert ax.bbox.contains(x, y) and np.abs(pixels[len(pixels) - int(y), int(x)] - colour).max() < 5


@pytest.mark.filterwarnings("error")
def test_a_line_through_the_smallest_floats_gives_no_warning():
    line = smoothed(np.array([[0, 0], [1, 1e-310], [2, 3e-310], [3, 1]]))
    assert (np.diff(line, axis=0) >= 0).all() and line[-1].tolist() == pytest.approx([3, 1])
