"""The periodic R0."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import i0, i0e
from support import close, cycling

import ecojax as ej

slow = pytest.mark.slow
SIR = {"S": "mu - b*S*I - mu*S", "I": "b*S*I - g*I"}


def measles_number(beta1):
    """By the definition, with SciPy."""

    def growth(number):
        def rates(t, z):
            matrix = [[-35.86, 1575 * (1 + beta1 * np.cos(2 * np.pi * t)) / number], [35.84, -100.02]]
            return (matrix @ z.reshape(2, 2)).ravel()

        end = solve_ivp(rates, (0, 1), np.eye(2).ravel(), "DOP853", rtol=1e-12, atol=1e-30).y[:, -1]
        return np.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max())

    return brentq(growth, 13, 17, xtol=1e-12)


def test_a_latent_period_lowers_it_however_the_season_is_written():
    expected = measles_number(0.8)
    close(ej.reproduction_number(cycling("seasonal_seir", beta1=0.8), ["E", "I"], forcing_period=1), expected, 1e-9)
    infection = "b0*S*I + b1*cos(2*pi*t)*S*I"
    equations = {"S": f"0.02*(1 - S) - ({infection})", "E": f"{infection} - 35.86*E", "I": "35.84*E - 100.02*I"}
    apart = ej.from_equations(equations, {"b0": 1575, "b1": 1260})
    close(ej.reproduction_number(apart, ["E", "I"], forcing_period=1), expected, 1e-9)
    assert expected < 0.95 * 1575 * 35.84 / (35.86 * 100.02)


def test_with_one_infected_state_it_is_the_ratio_of_the_means():
    recovering = ej.from_equations({**SIR, "I": "b*S*I - g*I - a*sin(2*pi*t)*I"}, {"b": 30, "mu": 1, "g": 10, "a": 8})
    close(ej.reproduction_number(recovering, "I", forcing_period=1), 3, 1e-10)
    close(ej.reproduction_number(recovering, "I", at=[0.5, 0], forcing_period=1), 1.5, 1e-10)
    infection = "b*(1 + 0.3*cos(w*t))*S*I/1000"
    equations = {"S": f"-{infection}", "I": f"{infection} - g*I", "R": "g*I"}
    closed = ej.from_equations(equations, {"b": 0.5, "w": 0.0172, "g": 0.2}, initial=[990, 10, 0])
    close(ej.reproduction_number(closed, "I", forcing_period="2*pi/w"), 2.5, 1e-10)
    with pytest.raises(ej.InputError, match="reproduction_number"):
        ej.next_generation(closed, "I")


@slow
def test_the_hosts_follow_their_own_orbit():
    # S = 1 + a (cos t + sin t) / 2, so the mean of (1 + cos t) S is 1 + a / 4.
    equations = {"S": "1 + a*cos(t) - S - b*(1 + cos(t))*S*I", "I": "b*(1 + cos(t))*S*I - I"}
    model = ej.from_equations(equations, {"a": 0.8, "b": 2})

    def number(a, **options):
        return ej.reproduction_number(model.replace(a=a), "I", forcing_period=2 * np.pi, **options)

    close(jax.value_and_grad(number)(0.8), [2.4, 0.5], 1e-9)
    close(jax.vmap(lambda a: number(a, state=[1, 0]))(np.array([0, 0.4])), [2, 2.2], 1e-9)


@slow
def test_hosts_of_neutral_size_follow_the_orbit_of_the_initial_population():
    # N = 1000 exp(a mu sin(2 pi t) / 2 pi), whose mean is 1000 times the Bessel function I0(a mu / 2 pi).
    births = "mu*(1 + a*cos(2*pi*t))*(S + I + R)"
    equations = {"S": f"{births} - mu*S - b*S*I", "I": "b*S*I - (g + mu)*I", "R": "g*I - mu*R"}
    model = ej.from_equations(equations, {"mu": 2, "a": 0.9, "b": 0.03, "g": 10}, initial=[900, 10, 90])
    close(ej.reproduction_number(model, "I", forcing_period=1), 2.5 * i0(0.9 / np.pi), 1e-7)
    with pytest.raises(ej.InputError, match="no derivative"):
        jax.grad(lambda b: ej.reproduction_number(model.replace(b=b), "I", forcing_period=1))(0.03)


@slow
def test_a_brief_season_is_resolved_or_refused():
    # The mean of exp(k (cos t - 1)) is the scaled Bessel function i0e(k).
    model = ej.from_equations(SIR, {"mu": 1, "g": 1, "k": 1}, definitions={"b": "100*exp(k*(cos(t) - 1))"})

    def number(k, **options):
        return ej.reproduction_number(model.replace(k=k), "I", forcing_period=2 * np.pi, **options)

    close([number(3000), number(3000, at=[1, 0])], 100 * i0e(3000), 1e-7)
    batch = jax.vmap(lambda k: number(k, state=[1, 0]))(np.array([3.0, 3000.0]))
    close(batch[0], 100 * i0e(3), 1e-9)
    assert np.isnan(batch[1])


@slow
def test_terms_pulse_vaccination_and_culling():
    # With one infected state R0 is the mean of b S over the mean loss, in which a pulse counts as -log(1 - c).
    events = [{"every": 2, "set": {"S": "(1 - p)*S"}}, {"every": 1, "from": 0.3, "set": {"I": "(1 - c)*I"}}]
    term = {"b": "b0*(1 + sign(0.25 - mod(t, 1)))/2"}
    model = ej.from_equations(SIR, {"mu": 0.2, "b0": 90, "g": 5, "p": 0.5, "c": 0.4}, definitions=term, events=events)
    lack = 0.5 / (1 - 0.5 * np.exp(-0.4))
    in_term = 0.5 - lack * (1 - np.exp(-0.05)) * (1 + np.exp(-0.2)) / 0.2
    close(ej.reproduction_number(model, "I", forcing_period=2), 90 * in_term / 2 / (5 - np.log(0.6)), 1e-8)


@slow
def test_an_infection_that_outgrows_the_floats_between_two_pulses():
    model = ej.from_equations(SIR, {"mu": 0.02, "b": 1800, "g": 100}, events=[{"every": 30, "set": {"S": "S/10"}}])
    mean = 1 - 0.9 * np.expm1(0.6) / (0.6 * (np.expm1(0.6) + 0.9))
    close(ej.reproduction_number(model, "I"), 18 * mean, 1e-8)
