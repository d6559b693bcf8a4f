"""Numbers with labels go where their labels say, or are refused."""

from collections import namedtuple

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecojax as ej

AGES, SITES = ["child", "adult"], ["north", "south"]
TABLE = pd.DataFrame([[4, 3], [2, 1]], AGES[::-1], SITES[::-1])


def as_xarray(series):
    return xr.DataArray(series.to_numpy(), {"label": list(series.index)})


def by_age_and_site(rates=((0, 0), (0, 0))):
    return ej.from_equations({"N[a,p]": "r[a,p]*N[a,p]"}, {"r": rates}, indices={"a": AGES, "p": SITES})


def numbered(**parameters):
    return ej.from_equations({"N[i]": "r[i]*N[i] - d[i]"}, {"r": [1, 2], "d": [1, 2], **parameters}, indices={"i": 2})


class Competition(ej.Model):
    states = ("A", "B")
    r: jax.Array

    def rates(self, t, x):
        return self.r * x


@pytest.mark.parametrize("kind", [pd.Series, as_xarray])
def test_a_state_goes_by_its_labels(kind):
    def start(model, labels):
        return model.replace(initial=kind(pd.Series(labels))).initial.tolist()

    sir, ages = ej.models.SIR(), ej.from_equations({"N[a]": "-N[a]"}, indices={"a": AGES})
    assert start(sir, {"I": 10, "R": 0, "S(0)": 990}) == start(sir, {3: 990, 4: 10, 7: 0}) == [990, 10, 0]
    assert start(ages, {"adult": 8, "child": 2}) == [2, 8]
    with pytest.raises(ej.InputError, match="the label 'Recovered'.*to_numpy"):
        start(sir, {"I": 10, "S": 990, "Recovered": 0})
    with pytest.raises(ej.InputError, match="the label '2'"):
        start(sir, {2: 0, 0: 990, 1: 10})
    with pytest.raises(ej.InputError, match="needs the levels child, adult"):
        start(ages, {"adults": 8, "children": 2})


def test_a_named_tuple_goes_by_its_fields():
    start = namedtuple("Start", "R I S")(0, 10, 990)
    assert ej.models.SIR().replace(initial=start).initial.tolist() == [990, 10, 0]


@pytest.mark.parametrize("kind", [pd.DataFrame, xr.DataArray])
def test_a_table_goes_by_its_labels(kind):
    def results(table):
        yield lambda: by_age_and_site(kind(table)).r
        yield lambda: by_age_and_site().replace(r=kind(table)).r
        yield lambda: by_age_and_site().replace(initial={"N": kind(table)}).initial

    for result in results(TABLE):
        assert np.ravel(result()).tolist() == [1, 2, 3, 4]
    for wrong in (TABLE.T, TABLE.rename(index={"adult": "adults", "child": "children"})):
        for result in results(wrong):
            with pytest.raises(ej.InputError, match="levels"):
                result()


def test_labels_without_levels_must_agree_with_each_other():
    forward, backward = pd.Series({"oak": 1, "ash": 2}), pd.Series({"ash": 2, "oak": 1})
    assert numbered(r=backward, d=backward).r.tolist() == [2, 1]
    for call in (
        lambda: numbered(r=forward, d=backward),
        lambda: numbered(r=forward).replace(d=backward),
        lambda: numbered(r=forward).replace(initial={"N": backward}),
        lambda: ej.sweep(lambda m: m.r, numbered(), samples={"r[0]": forward, "d[0]": backward}),
    ):
        with pytest.raises(ej.InputError, match="same labels in different orders"):
            call()
    with pytest.raises(ej.InputError, match="out of order"):
        numbered(r=pd.Series({1: 5, 0: 7}))


def test_an_array_of_a_class_goes_by_the_states():
    rates = pd.Series({"B": 2, "A": 1})
    assert Competition(rates).r.tolist() == Competition(np.zeros(2)).replace(r=rates).r.tolist() == [1, 2]


def test_rows_with_labels_are_placed_by_them():
    levels = ["0-4", "5-14", "15+"]
    table = pd.DataFrame(np.arange(9.0).reshape(3, 3), levels, levels).sort_index(axis=1)

    def contacts(given):
        return ej.from_equations({"I[a]": "sum(b, C[a,b]*I[b])"}, {"C": given}, indices=dict.fromkeys("ab", levels)).C

    assert contacts({level: table.loc[level] for level in levels[::-1]}).ravel().tolist() == list(range(9))
    with pytest.raises(ej.InputError, match="Label both sides"):
        contacts([table.loc[level] for level in levels])
    with pytest.raises(ej.InputError, match="different orders"):
        contacts({level: table.loc[level][:: 1 if level == "15+" else -1] for level in levels})


def test_axes_that_are_named_as_the_indices_must_be_in_their_order():
    levels = ["north", "south"]
    flows = xr.DataArray([[1, 2], [3, 4]], {"i": levels, "j": levels})
    model = ej.from_equations({"N[i]": "sum(j, C[i, j]*N[j])"}, {"C": flows}, indices=dict.fromkeys("ij", levels))
    assert model(0.0, [0, 1]).tolist() == [2, 4]
    for transposed in (flows.T, flows.to_pandas().T):
        with pytest.raises(ej.InputError, match="Transpose"):
            model.replace(C=transposed)
