import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PAPERS, close, model_of

import ecojax as ej
from ecojax._models import names

NAMES = {"a": 2.0, "b": 3.0, "lambda": 0.5, "γ": 4.0, "mu1": 0.25}


def value_of(text, x=1.5):
    return float(ej.from_equations({"N": text}, NAMES)(0.25, [x])[0])


@pytest.mark.parametrize("name", PAPERS["sets"])
def test_classes_have_the_papers_equations(name):
    model = model_of(name)
    model = model.replace(eta=0.3) if "eta" in model.parameters else model
    text = ej.from_equations(PAPERS["equations"][type(model).__name__], model.parameters)
    x = np.linspace(0.4, 1.7, len(model.states))
    close(model(0.0, x), text(0.0, x), 1e-13)


@pytest.mark.parametrize("name", ["naji_1", "bercia_1", "zhou", "arino", "arino_reduced"])
def test_defaults_are_the_papers_sets(name):
    assert type(model_of(name))().parameters == model_of(name).parameters


def test_arino_takes_another_response_and_cuts_births():
    model = ej.models.ChattopadhyayArino(response=ej.terms.holling_3, cut_births=True)
    close(model(0.0, [10.0, 4.0, 5.0]), [-20.0, 20 - 0.8 * 5 - 2, (0.6 * 0.8 - 0.4) * 5], 1e-13)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("−a·N² + λ", -4.0),
        ("a^b^2", 512.0),
        ("-a^2", -4.0),
        ("a**-1 * gamma", 2.0),
        ("μ₁ * N(t)", 0.375),
        ("[a + b] / {a*b}", 5 / 6),
        ("sin(2*π*t) + ln(a) + √b", 1 + math.log(2) + math.sqrt(3)),
        ("holling_2(N, a, b) + max(a, N)", 2 + 2 / 3),
    ],
)
def test_text_as_people_type_it(text, expected):
    close(value_of(text), expected, 1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lamda*N", "Did you mean 'lambda'"),
        ("2 N", "character 3: a '*' is missing"),
        ("a(1 - N)", "'*' is missing"),
        ("aN", "'a*N'"),
        ("(a + b", "')' is missing"),
        ("__import__('os').system('true')", "unknown name"),
        ("(" * 200 + "a" + ")" * 200, "nested deeper"),
        ("a+" * 6000 + "a", "longer than"),
    ],
    ids=lambda v: v[:20],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(ej.InputError, match=re.escape(message)):
        value_of(text)


PIECES = st.sampled_from(
    [
        *NAMES,
        *[
            "N",
            "t",
            "+",
            "-",
            "*",
            "/",
            "^",
            "(",
            ")",
            "[",
            "]",
            ",",
            "2",
            "0.5",
            "1e400",
            "exp",
            "max",
            "−",
            "²",
            "√",
            "λ",
            ".",
            "=",
            "'",
            "\\",
        ],
        " ",
        "\n",
    ]
)


@settings(max_examples=400)
@given(st.one_of(st.text(max_size=30), st.lists(PIECES, max_size=12).map("".join)))
def test_any_text_gives_a_model_or_a_clear_error(text):
    try:
        model = ej.from_equations({"N": text}, NAMES)
    except ej.InputError as error:
        assert "the equation of N" in str(error)
    else:
        assert jax.eval_shape(model, 0.0, jnp.ones(1)).shape == (1,)


def joined(parts):
    (left, a), sign, (right, b) = parts
    return f"({left}){sign}({right})", {"+": a + b, "-": a - b, "*": a * b}[sign]


@settings(max_examples=60)
@given(
    st.recursive(
        st.sampled_from(list(NAMES.items())),
        lambda e: st.tuples(e, st.sampled_from("+-*"), e).map(joined),
        max_leaves=8,
    )
)
def test_arithmetic_agrees_with_python(pair):
    close(value_of(pair[0]), pair[1], 1e-13)


def test_ratio_dependence_is_safe_at_zero_in_both_modes():
    model = ej.from_equations({"I": "-I*P/(2*P + I)", "P": "ratio_dependent(I, P, 1, 2)*P"})
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert not np.asarray(jax.jit(jacobian(lambda x: model(0.0, x)))(jnp.zeros(2))).any()


def test_terms():
    t = ej.terms
    responses = [
        t.holling_1(2, 3),
        t.holling_2(2, 3, 4),
        t.holling_3(2, 3, 4),
        t.beddington_deangelis(2.0, 5.0, 3, 4, 2),
    ]
    close(responses, [6, 1, 0.6, 0.375], 1e-15)
    close([t.mass_action(2, 3, 4), t.frequency_dependent(2.0, 3.0, 8.0, 4), t.saturating(2, 3, 4)], [24, 3, 6], 1e-15)


def test_memory_of_order_one_is_zhou_and_guo():
    zhou, text = ej.models.ZhouGuo(), PAPERS["equations"]["ZhouGuo"]
    memory = {"Q": {"of": "I*P/(m*P + I)", "rate": "delta"}}
    model = ej.from_equations({s: text[s] for s in "SIP"}, zhou.parameters, memory=memory, states=zhou.states)
    close(model(0.0, [1, 2, 3, 4]), zhou(0.0, [1, 2, 3, 4]), 1e-14)


def test_memory_of_order_three_is_the_integral():
    from scipy import integrate, stats

    model = ej.from_equations({"N": "N*(1 - N)"}, memory={"M": {"of": "N^2", "mean": 2.0, "order": 3}})
    kernel = stats.gamma(3, scale=2 / 3)
    recent = integrate.quad(lambda s: kernel.pdf(s) / (1 + 9 * np.exp(s - 5)) ** 2, 0, 5, epsabs=1e-13)[0]
    close(ej.simulate(model, {"N": 0.1}, [0, 5])["M"][-1], recent + 0.01 * kernel.sf(5), 1e-8)


def test_model_files(tmp_path):
    path = tmp_path / "model.toml"
    text = '[equations]\ndN/dt = "growth"\n[parameters]\nβ = 2\n[definitions]\ngrowth = "β*N"\n[initial]\nN = 3\n'
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.write_text(text, encoding=encoding)
        model = ej.load_model(path)
        assert model(0.0, model.initial).tolist() == [6.0]
    for wrong, message in (
        ("version = 9\n" + text, "version 9"),
        ("[equation]", "'equations'"),
        ("x" * 2_000_000, "larger than"),
        ("a = " + "[" * 5000, "nested|TOML"),
    ):
        path.write_text(wrong, encoding="utf-8")
        with pytest.raises(ej.InputError, match=message):
            ej.load_model(path)


def test_replace_checks_names_and_values():
    model = ej.models.NajiMustafa()
    assert model.replace({"I(0)": 2}, K=3).initial.tolist() == [10, 2, 10] and model.K == 500
    with pytest.raises(ej.InputError, match="Did you mean 'lam'"):
        model.replace(lamb=1)
    with pytest.raises(ej.InputError, match="numeric"):
        model.replace(K="many")


@pytest.mark.parametrize("left", ["dN/dt", "dN(t)/dt", "d N / d t", "N'", "N′(t)", "∂N/∂t", "d/dt N", "d(N)/dt"])
def test_an_equation_may_be_pasted_with_its_left_side(left):
    for equations in ({"N": f"{left} = growth"}, {left: "growth"}, {f"{left} =": "growth"}, {left: "= growth"}):
        model = ej.from_equations(equations, definitions={"growth": "growth = (N >= 1)*2*N"})
        assert model(0.0, [3.0]).tolist() == [6.0] and "dN/dt = growth" in repr(model).splitlines()


def test_a_pasted_left_side_may_have_indices_and_another_spelling():
    model = ej.from_equations({"mu[i]": "dμ[i]/dt = i*mu[i]", "mu[0]": "mu'[0] = 7"}, indices={"i": 3})
    assert model(0.0, [1, 2, 3]).tolist() == [7, 2, 6]


@pytest.mark.parametrize("left", ["dP/dt", "P'", "N", "N(t + 1)", "dN/dx", "N''", "2*dN/dt", "dN[0]/dt"])
def test_another_left_side_is_refused(left):
    with pytest.raises(ej.InputError, match=re.escape(f"the left side is {left!r}, and not dN/dt")):
        ej.from_equations({"N": f"{left} = -N", "P": "-P"})


def test_a_name_that_is_given_twice_is_refused():
    options = {"indices": {"a": ["young", "old"]}, "initial": {"N": 1}}
    model = ej.from_equations({"N[a]": "beta*r[a]*N[a]"}, {"beta": 1, "r": [1, 2]}, **options)
    plain = ej.from_equations({"mu": "-mu"})
    for call in (
        lambda: ej.from_equations({"N": "beta*N"}, {"beta": 1, "β": 2}),
        lambda: ej.from_equations({"N": "1", "dN/dt": "2"}),
        lambda: ej.from_equations({"mu": "1"}, initial={"mu": "2", "μ": 1}),
        lambda: ej.from_equations({"N[a]": "1"}, indices={"a": ["alpha", "α"]}),
        lambda: model.replace({"beta": 1, "β": 2}),
        lambda: model.replace({"r[1]": 1, "r[old]": 2}),
        lambda: model.replace(initial={"N": {"young": 1, "old": 2}, "N[1]": 3}),
        lambda: plain(0.0, {"mu": 1, "μ": 2}),
        lambda: ej.sweep(lambda m: m.beta, model, {"beta": [1], "β": [2]}),
        lambda: ej.sweep(lambda m: m.beta, model, {"r[1]": [1]}, samples={"r[old]": [2]}),
        lambda: ej.basins(plain, {"mu": [1], "mu(0)": [2]}),
    ):
        with pytest.raises(ej.InputError, match="appears twice"):
            call()
    with pytest.raises(ej.InputError, match="β cannot name the parameter: it already names the state beta"):
        ej.from_equations({"beta": "1"}, {"β": 2})
    assert model.replace(model.parameters, β=3).beta == 3


def test_an_array_for_one_number_is_refused_by_its_name():
    text, built_in = ej.from_equations({"N": "K - N", "P": "-P"}, {"K": 3}), ej.models.RosenzweigMacArthur()
    for call in (
        lambda: text.replace(K=[1, 2]),
        lambda: ej.simulate(built_in.replace(K=[1, 2]), [1, 1], [0, 1]),
        lambda: ej.models.RosenzweigMacArthur(K=[1, 2, 3])(0.0, [1, 1]),
    ):
        with pytest.raises(ej.InputError, match="K is one number"):
            call()
    with pytest.raises(ej.InputError, match="P is one number"):
        text.replace(initial={"N": 1, "P": [1, 2]})


def test_the_work_of_reading_grows_in_proportion_to_the_text(monkeypatch):
    spelled, calls = names.spelled, []
    monkeypatch.setattr(names, "spelled", lambda name: calls.append(name) or spelled(name))
    count = 200
    ej.from_equations({f"x{k}": f"β{k}*exp(-x{k})" for k in range(count)}, {f"beta{k}": 1 for k in range(count)})
    assert count < len(calls) < 20 * count
