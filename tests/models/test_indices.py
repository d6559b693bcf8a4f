"""Indexed equations, against the same rates written in NumPy."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import poisson
from support import close

import ecojax as ej

RANDOM = np.random.default_rng(0)
X, R, A = 1 + RANDOM.random(4), RANDOM.random(4), RANDOM.normal(size=(4, 4))
AGES = {"a": ["child", "adult"], "b": ["child", "adult"]}


def build(text, ends="zero", **more):
    indices = {name: {"size": 4, "ends": ends} for name in "ijk"}
    return ej.from_equations({"N[i]": text, **more}, {"r": R, "A": A, "c": 2.0}, indices=indices, positive=False)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("N[i]*(r[i] + sum(j, A[i,j]*N[j]))", X * (R + A @ X)),
        ("sum(j, A[j,i]*N[j]) - N[i]*sum(j, A[i,j])", A.T @ X - X * A.sum(axis=1)),
        ("sum(j, A[i,j]*N[j]/(1 + sum(k, A[k,j]**2*N[k])))", A @ (X / (1 + X @ A**2))),
        ("sum(j, k, A[i,j]*A[j,k]*N[k])", A @ A @ X),
        ("sum(j, exp(-(i - j)**2)*N[j])", np.exp(-(np.subtract.outer(range(4), range(4)) ** 2)) @ X),
        ("A[i,i]*N[0] + sum(N) + sum(A) + i", np.diag(A) * X[0] + X.sum() + A.sum() + np.arange(4)),
        ("sum(j, c) + sum(j, N[i])", 8 + 4 * X),
        ("min(j, A[i,j]*N[j]) + max(j, N[j]) + min(i, 2)", (A * X).min(axis=1) + X.max() + [0, 1, 2, 2]),
        ("prod(j, 1 - A[j,i]*N[j]) + prod(j, c) + prod(j, N[i])", (1 - A.T * X).prod(axis=1) + 16 + X**4),
        ("sum(j, step(i - j - 1)*N[j]) + sum(j, abs(sign(i - j))*r[j])", np.cumsum(X) - X + R.sum() - R),
        ("c", np.full(4, 2.0)),
        ("r[i-1]*N[i-1] - N[i+2]", np.r_[0, (R * X)[:-1]] - np.r_[X[2:], 0, 0]),
    ],
)
def test_rates(text, expected):
    close(build(text)(0.0, X), expected, 1e-13)


@pytest.mark.parametrize(("ends", "mode"), [("zero", "constant"), ("wrap", "wrap"), ("nearest", "edge")])
def test_the_rule_at_the_ends(ends, mode):
    padded = np.pad(X, 1, mode)
    close(build("N[i-1] - 3*N[i+1]", ends)(0.0, X), padded[:-2] - 3 * padded[2:], 1e-14)


def test_an_entry_has_an_equation_of_its_own():
    close(build("N[i-1]", **{"N[0]": "sum(j, r[j]*N[j])"})(0.0, X), np.r_[R @ X, X[:-1]], 1e-14)


def test_two_indices_with_levels():
    model = ej.from_equations(
        {"S[a,p]": "sum(b, C[a,b]*S[b,p]) - g[a]*S[a,p-1] + C[adult,child]"},
        {"C": A[:2, :2], "g": {"adult": 5.0, "child": 7.0}},
        indices={**AGES, "p": 2},
        positive=False,
    )
    S = X.reshape(2, 2)
    assert model.states == ("S[child,0]", "S[child,1]", "S[adult,0]", "S[adult,1]")
    close(model(0.0, X), (A[:2, :2] @ S - np.c_[[0, 0], [7, 5] * S[:, 0]] + A[1, 0]).ravel(), 1e-14)


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("N[i]*A[i]", "A[i]"),
        ("N[i] + r[j]", "j]"),
        ("N[i] + r[4]", "4]"),
        ("N[i]*r", "r"),
        ("N[i]*c[i]", "[i]"),
        ("N[i]*sum(i, r[i])", "i, r"),
        ("N[i]*r[old]", "old]"),
    ],
)
def test_a_wrong_index_is_pointed_at(text, place):
    with pytest.raises(ej.InputError) as caught:
        build(text)
    shown, mark = re.search(r"^(.*)\n( *)\^", str(caught.value), re.MULTILINE).groups()
    assert shown[len(mark) :].startswith(place)


def test_a_wrong_size_is_named():
    with pytest.raises(ej.InputError, match=r"(?s)3.*4.*\^|4.*3.*\^"):
        ej.from_equations({"N[i]": "r[i]*N[i]"}, {"r": [1, 2, 3]}, indices={"i": 4})


def test_the_limit_on_states():
    with pytest.raises(ej.InputError, match="limit is 2000"):
        ej.from_equations({"N[i,j]": "-N[i,j]"}, {}, indices={"i": 2000, "j": 2000})


@pytest.mark.slow
def test_a_chain_of_2000_classes():
    model = ej.from_equations({"N[i]": "g*(N[i-1] - N[i])"}, {"g": 2.0}, indices={"i": 2000})
    run = ej.simulate(model, {"N": 0, "N[0]": 1}, [0, 10])
    close(run["N"][-1], poisson.pmf(np.arange(2000), 20), 1e-6, 1e-12)
    close(run.total("N"), 1, 1e-8)


@pytest.mark.slow
def test_events_and_memories_take_indices():
    model = ej.from_equations(
        {"N[i]": "-r[i]*N[i]"},
        {"r": R, "T": 2.0},
        indices={"i": 4},
        memory={"M[i]": {"of": "N[i]", "mean": "T"}},
        events=[{"at": [1], "set": {"N[i]": "N[i] + i"}}],
    )
    run = ej.simulate(model, {"N": X, "M": 0.5}, [0, 3])
    for i in range(4):
        matrix = np.array([[-R[i], 0], [0.5, -0.5]])
        expected = expm(2 * matrix) @ (expm(matrix) @ [X[i], 0.5] + [i, 0])
        close([run[f"N[{i}]"][-1], run[f"M[{i}]"][-1]], expected, 1e-7)


FILE = """
[indices]
a = ["child", "adult"]
b = ["child", "adult"]
[equations]
"N[a]" = "sum(b, C[a,b]*N[b])"
[parameters]
C = "c.csv"
"""


def from_table(folder, text):
    (folder / "c.csv").write_text(text, encoding="utf-8")
    (folder / "m.toml").write_text(FILE)
    return ej.load_model(folder / "m.toml")


@pytest.mark.parametrize(
    "text",
    [
        "1,2.5\n3,4\n",
        "V1,V2\n1,2.5\n3,4\n",
        ",0,1\n0,1,2.5\n1,3,4\n",
        "\ufeffage;Adult;Child\r\nchild;2,5;1\r\nadult;4;3\r\n",
        '"child" "adult"\n"adult" 3 4\n"child" 1 2.5\n',
    ],
    ids=["bare", "header", "pandas", "excel", "R"],
)
def test_a_matrix_from_a_file(tmp_path, text):
    assert from_table(tmp_path, text).C.tolist() == [[1, 2.5], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,\n", "Line 2, column 2"),
        (",2.5,1\n3,4,5\n6,7,8\n", "Line 1, column 1"),
        ("1,2\n3,x\n", "'x' is not a number"),
        (",child,old\nchild,1,2\nold,3,4\n", "needs the levels child, adult"),
        ("adult,child\n4,3\n2,1\n", "Label both sides"),
        (",x,y\ny,1,2\nx,3,4\n", "different orders"),
        ("1,2,3\n4,5,6\n", r"\^"),
    ],
)
def test_a_doubtful_matrix_is_refused(tmp_path, text, message):
    with pytest.raises(ej.InputError, match=message):
        from_table(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    ["2\n8\n", "2,8\n", "size\n2\n8\n", "adult,8\nchild,2\n", "adult,child\n8,2\n", "age,size\nadult,8\nchild,2\n"],
)
def test_a_vector_from_a_file(tmp_path, text):
    (tmp_path / "v.csv").write_text(text)
    assert ej.from_equations({"N[a]": "v[a]"}, {"v": tmp_path / "v.csv"}, indices=AGES).v.tolist() == [2, 8]


def test_a_pandas_table_is_put_in_order_and_entries_have_names():
    table = pd.DataFrame([[4, 3], [2, 1]], ["adult", "child"], ["adult", "child"])
    model = ej.from_equations({"N[a]": "sum(b, C[a,b]*N[b])"}, {"C": table}, indices=AGES, initial={"N": 1})
    changed = model.replace({"C[child,adult]": 9, "C[1,0]": 8, "N[adult](0)": 5})
    assert model.C.tolist() == [[1, 2], [3, 4]] and changed.C.tolist() == [[1, 9], [8, 4]]
    assert changed.initial.tolist() == [1, 5]
    with pytest.raises(ej.InputError, match=r"C\[0,2\]"):
        model.replace({"C[0,2]": 1})


def test_the_labels_of_a_pandas_state_are_heeded():
    model = ej.from_equations({"N[a]": "-N[a]"}, {}, indices=AGES, initial={"N": pd.Series({"adult": 8, "child": 2})})
    assert model.initial.tolist() == [2, 8]
    assert model.replace(initial=pd.Series({"N[adult]": 5, "N[child]": 1})).initial.tolist() == [1, 5]
