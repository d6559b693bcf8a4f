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
