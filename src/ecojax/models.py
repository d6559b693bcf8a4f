"""The built-in models. Each has default parameters and a default initial state."""

from collections.abc import Callable as _Callable

import equinox as _eqx
import jax.numpy as _jnp

from . import terms as _terms
from ._models.base import Model as _Model
from ._support.arrays import Elementwise as _Elementwise
from ._support.arrays import Scalar as _Scalar
from ._support.arrays import State as _State

__all__ = [
    "SIR",
    "Bercia",
    "ChattopadhyayArino",
    "ChattopadhyayArinoReduced",
    "HastingsPowell",
    "LotkaVolterra",
    "NajiMustafa",
    "RosenzweigMacArthur",
    "ZhouGuo",
]

_Rates = tuple[_Elementwise, ...]
_Response = _Callable[[_Elementwise, _Elementwise, _Elementwise], _Elementwise]


class ChattopadhyayArino(_Model):
    """A predator y that eats infected prey i, and optionally sound prey s.

        ds/dt = r (s + i) (1 - (s + i)/k) - b s i - eta g(s, m1, a1) y
        di/dt = b s i - g(i, m, a) y - c i
        dy/dt = (eps g(i, m, a) + eps eta g(s, m1, a1) - d) y

    r and k are the prey's growth rate and carrying capacity, b the transmission rate, c and d the death rates of
    infected prey and predators, eps the conversion efficiency, and eta the weight of sound prey in the diet.
    `response` is g(prey, rate, half-saturation), Holling II by default. `cut_births` stops births at s + i = k.

    Source: Chattopadhyay and Arino (1999). The paper prints no numbers; the defaults give a stable cycle.
    """

    states = ("s", "i", "y")
    infected = ("i",)
    initial = (9.0, 3.0, 10.0)
    b: float = 0.5
    c: float = 0.5
    m: float = 1.0
    a: float = 2.0
    eps: float = 0.6
    d: float = 0.4
    k: float = 13.0
    r: float = 100.0
    eta: float = 0.0
    m1: float = 1.0
    a1: float = 1.0
    response: _Response = _eqx.field(default=_terms.holling_2, static=True)
    cut_births: bool = _eqx.field(default=False, static=True)

    def rates(self, t: _Scalar, x: _State) -> _Rates:
        s, i, y = x
        room = 1 - (s + i) / self.k
        births = self.r * (s + i) * (_jnp.where(room >= 0, room, 0.0) if self.cut_births else room)
        infection = self.b * s * i
        eats_sound = self.eta * self.response(s, self.m1, self.a1)
        eats_infected = self.response(i, self.m, self.a)
        return (
            births - infection - eats_sound * y,
            infection - eats_infected * y - self.c * i,
            (self.eps * (eats_infected + eats_sound) - self.d) * y,
        )


class ChattopadhyayArinoReduced(_Model):
    """`ChattopadhyayArino` in the limit of fast prey growth, where s = k - i.

        di/dt = b i (k - i) - g(i, m, a) y - c i
        dy/dt = (eps g(i, m, a) - d) y

    The parameters and `response` are those of the full model. Source: Chattopadhyay and Arino (1999).
    """

    states = ("i", "y")
    infected = ("i",)
    initial = (3.0, 10.0)
    b: float = 0.5
    c: float = 0.5
    m: float = 1.0
    a: float = 2.0
    eps: float = 0.6
    d: float = 0.4
    k: float = 13.0
    response: _Response = _eqx.field(default=_terms.holling_2, static=True)

    def rates(self, t: _Scalar, x: _State) -> _Rates:
        i, y = x
        infection = self.b * i * (self.k - i)
        intake = self.response(i, self.m, self.a)
        return infection - intake * y - self.c * i, (self.eps * intake - self.d) * y


class Bercia(_Model):
    """Holling II predation by Y on both susceptible prey S and infected prey I.

        dS/dt = r S (1 - S - I) - b S I - p1 S Y/(m + S)
        dI/dt = b S I - d1 I - p2 I Y/(m + I)
        dY/dt = q p1 S Y/(m + S) + q p2 I Y/(m + I) - d2 Y

    r is the prey's growth rate, b the transmission rate, p1 and p2 the largest intakes, m the half-saturation density,
    d1 and d2 the death rates, and q the conversion efficiency. Source: Bercia; the defaults are its first example.
    """

    states = ("S", "I", "Y")
    infected = ("I",)
    initial = (0.3, 0.3, 1.0)
    r: float = 11.2
    b: float = 36.0
    p1: float = 0.4
    p2: float = 0.6
    m: float = 0.016
    d1: float = 0.4
    d2: float = 0.08
    q: float = 0.21

    def rates(self, t: _Scalar, x: _State) -> _Rates:
        S, I, Y = x
        infection = self.b * S * I
        predation_S = _terms.holling_2(S, self.p1, self.m) * Y
        predation_I = _terms.holling_2(I, self.p2, self.m) * Y
        return (
            self.r * S * (1 - S - I) - infection - predation_S,
            infection - self.d1 * I - predation_I,
            self.q * (predation_S + predation_I) - self.d2 * Y,
        )


class NajiMustafa(_Model):
    """Saturating incidence, and a predator Y that shares its time between susceptible prey S and infected prey I.

        dS/dt = r S (1 - S/K) - lam S I/(1 + I) - alpha1 S Y/(beta + S + m I)
        dI/dt = lam S I/(1 + I) - alpha2 I Y/(beta + S + m I) - mu1 I
        dY/dt = (theta1 S + theta2 I) Y/(beta + S + m I) - mu2 Y

    r and K are the prey's growth rate and carrying capacity, lam the infection rate, alpha1 and alpha2 the attack
    rates, beta the half-saturation density, m the preference between prey, theta1 and theta2 the conversion rates, and
    mu1 and mu2 the death rates. Source: Naji and Mustafa (2012); the defaults are its first parameter set.
    """

    states = ("S", "I", "Y")
    infected = ("I",)
    initial = (10.0, 10.0, 10.0)
    r: float = 1.0
    K: float = 500.0
    lam: float = 1.0
    alpha1: float = 1.0
    alpha2: float = 1.0
    beta: float = 50.0
    m: float = 0.75
    theta1: float = 0.75
    theta2: float = 0.5
    mu1: float = 0.3
    mu2: float = 0.1

    def rates(self, t: _Scalar, x: _State) -> _Rates:
        S, I, Y = x
        infection = self.lam * S * I / (1 + I)
        hunting = Y / (self.beta + S + self.m * I)
        return (
            self.r * S * (1 - S / self.K) - infection - self.alpha1 * S * hunting,
            infection - self.alpha2 * I * hunting - self.mu1 * I,
            (self.theta1 * S + self.theta2 * I) * hunting - self.mu2 * Y,
        )


class ZhouGuo(_Model):
    """Ratio-dependent predation by P on infected prey I. Predators breed from Q, a fading memory of their catch.

        dS/dt = r S (1 - (S + I)/K) - b S I
        dI/dt = b S I - d1 I - a I P/(m P + I)
        dQ/dt = delta (I P/(m P + I) - Q)
        dP/dt = h Q - d2 P

    r and K are the prey's growth rate and carrying capacity, b the transmission rate, a the capture rate, m the
    half-saturation ratio, 1/delta the mean delay, h the conversion rate, and d1 and d2 the death rates.
    Source: Zhou and Guo (2012); the defaults are its example with a cycle.
    """

    states = ("S", "I", "Q", "P")
    infected = ("I",)
    initial = (1.0, 1.0, 0.1, 0.1)
    r: float = 1.0
    K: float = 10.0
    b: float = 2.2
    d1: float = 0.6
    a: float = 0.2
    m: float = 1.0
    delta: float = 1.8
    d2: float = 0.5
    h: float = 1.5

    def rates(self, t: _Scalar, x: _State) -> _Rates:
        S, I, Q, P = x
        infection = self.b * S * I
        catch = _terms.ratio_dependent(I, P, 1.0, self.m) * P
        return (
            self.r * S * (1 - (S + I) / self.K) - infection,
            infection - self.d1 * I - self.a * catch,
            self.delta * (catch - Q),
            self.h * Q - self.d2 * P,
        )


class LotkaVolterra(_Model):
    """Prey H and predators L, with mass-action predation.

        dH/dt = alpha H - beta H L
        dL/dt = delta H L - gamma L

    alpha is the prey's growth rate, beta the attack rate, delta the predator's gain and gamma its death rate.
    Source: Lotka (1925) and Volterra (1926). The defaults are round numbers for hares and lynx, in thousands and years.
    """

    states = ("H", "L")
    initial = (30.0, 4.0)
    alpha: float = 0.5
    beta: float = 0.025
    gamma: float = 0.8
    delta: float = 0.025

    def rates(self, t: _Scalar, x: _State) -> _Rates:
        H, L = x
        return self.alpha * H - self.beta * H * L, self.delta * H * L - self.gamma * L


class RosenzweigMacArthur(_Model):
    """Logistic prey N and a predator P with a Holling II response.

        dN/dt = r N (1 - N/K) - a N P/(h + N)
        dP/dt = e a N P/(h + N) - d P

    r and K are the prey's growth rate and carrying capacity, a the largest intake, h the half-saturation density,
    e the conversion efficiency and d the predator's death rate. Source: Rosenzweig and MacArthur (1963).
    """

    states = ("N", "P")
    initial = (1.0, 1.0)
    r: float = 1.0
    K: float = 3.0
    a: float = 1.0
    h: float = 1.0
    e: float = 0.6
    d: float = 0.2

    def rates(self, t: _Scalar, x: _State) -> _Rates:
        N, P = x
        predation = _terms.holling_2(N, self.a, self.h) * P
        return self.r * N * (1 - N / self.K) - predation, self.e * predation - self.d * P


class HastingsPowell(_Model):
    """A food chain of three species, x eaten by y eaten by z, in dimensionless form.

        dx/dt = x (1 - x) - a1 x y/(1 + b1 x)
        dy/dt = a1 x y/(1 + b1 x) - a2 y z/(1 + b2 y) - d1 y
        dz/dt = a2 y z/(1 + b2 y) - d2 z

    a1 and a2 are attack rates, b1 and b2 set the saturation, and d1 and d2 are death rates.
    Source: Hastings and Powell (1991). The defaults are chaotic.
    """

    states = ("x", "y", "z")
    initial = (0.8, 0.2, 8.0)
    a1: float = 5.0
    b1: float = 3.0
    a2: float = 0.1
    b2: float = 2.0
    d1: float = 0.4
    d2: float = 0.01

    def rates(self, t: _Scalar, x: _State) -> _Rates:
        prey, y, z = x
        grazing = self.a1 * prey * y / (1 + self.b1 * prey)
        predation = self.a2 * y * z / (1 + self.b2 * y)
        return prey * (1 - prey) - grazing, grazing - predation - self.d1 * y, predation - self.d2 * z


class SIR(_Model):
    """Susceptible, infected and recovered hosts, whose total N = S + I + R is conserved.

        dS/dt = mu N - beta S I/N - mu S
        dI/dt = beta S I/N - gamma I - mu I
        dR/dt = gamma I - mu R

    beta is the transmission rate, gamma the recovery rate, and mu the rate of both birth and death. With the default
    mu = 0 this is a single epidemic. Source: Kermack and McKendrick (1927).
    """

    states = ("S", "I", "R")
    infected = ("I",)
    initial = (990.0, 10.0, 0.0)
    beta: float = 0.5
    gamma: float = 0.2
    mu: float = 0.0

    def rates(self, t: _Scalar, x: _State) -> _Rates:
        S, I, R = x
        infection = _terms.frequency_dependent(S, I, S + I + R, self.beta)
        recovery = self.gamma * I
        return self.mu * (I + R) - infection, infection - recovery - self.mu * I, recovery - self.mu * R
