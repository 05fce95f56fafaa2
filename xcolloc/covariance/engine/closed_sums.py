"""Closed expressions for Σ f(n) sⁿ Pn(t) with f rational, and their derivatives in t.

f is split into partial fractions, and each piece has a closed sum (Tscherning 1970; Tscherning and
Rapp 1974). Derivatives come from doing that arithmetic on short Taylor series in t.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from xcolloc.geometry import Array


@dataclass(frozen=True)
class Rational:
    """The rule scale · Π(n − zero) / Π(n − pole) · exp(−decay · (n + 1)).

    Its poles are distinct, and at most 2.
    """

    scale: float
    decay: float
    zeros: tuple[float, ...]
    poles: tuple[int, ...]

    @functools.cached_property
    def residues(self) -> dict[int, float]:
        return {
            pole: self.scale
            * math.prod(pole - zero for zero in self.zeros)
            / math.prod(pole - other for other in self.poles if other != pole)
            for pole in self.poles
        }

    @functools.cached_property
    def polynomial(self) -> Polynomial:
        top = Polynomial.fromroots(self.zeros) if self.zeros else Polynomial([1.0])
        return top // Polynomial.fromroots(self.poles) * self.scale

    def pieces(self, degrees: Array) -> Array:
        """Evaluate the polynomial and each partial fraction at the degrees, before the decay."""
        fractions = [
            np.where(degrees > pole, residue / np.maximum(degrees - pole, 1), 0.0)
            for pole, residue in self.residues.items()
        ]
        return np.array([self.polynomial(degrees), *fractions])


def closed_sum(rational: Rational, lifts: Array, squared_chord: Array, order: int) -> Array:
    """Sum the series in closed form, with the shape (lift, distance). A lift adds to the decay."""
    exponent = (rational.decay + lifts)[:, None]
    s, gap = np.exp(-exponent), -np.expm1(-exponent)
    versine = _Taylor([squared_chord / 2, -1.0, *[0.0] * order][: order + 1])
    t = 1 - versine
    squared = versine * (2 * s) + gap**2
    distance = squared.power(0.5)
    total = _polynomial_sum(rational.polynomial, s, gap - versine, squared)
    for pole, residue in rational.residues.items():
        if residue and pole >= 0:
            total += _sum_above_pole(pole, s, t, versine * s + gap, distance) * residue
        elif residue:
            total += _sum_with_offset(-pole, s, gap, t, distance) * residue
    return np.asarray(total.terms[order] * s * math.factorial(order))


def _polynomial_sum(
    polynomial: Polynomial, s: Array, t_less_s: "_Taylor", squared: "_Taylor"
) -> "_Taylor":
    """Sum p(n) sⁿ Pn by Newton's forward differences.

    Each term uses Σ binomial(n, k) sⁿ Pn = sᵏ Pk((t − s) / L) / L^(k+1).
    """
    differences = np.asarray(polynomial(np.arange(polynomial.degree() + 1.0)))
    now = squared.power(-0.5)
    before = now * 0.0
    total: _Taylor = now * differences[0]
    for k in range(polynomial.degree()):
        following = (t_less_s * now * (2 * k + 1) - before * k) * squared.power(-1) * (1 / (k + 1))
        before, now, differences = now, following, np.diff(differences)
        total += now * (differences[0] * s ** (k + 1))
    return total


def _sum_above_pole(
    pole: int, s: Array, t: "_Taylor", one_less_st: "_Taylor", distance: "_Taylor"
) -> "_Taylor":
    """Sum sⁿ Pn / (n − pole) over n > pole."""
    logarithm: _Taylor = (one_less_st + distance).log() * -1.0 + math.log(2)
    if pole == 0:
        return logarithm
    rest: _Taylor = one_less_st - distance
    if pole == 1:
        return rest + t * logarithm * s
    square: _Taylor = t * t
    return rest * (t * (1.5 * s) + 0.5) + (
        (square * 1.5 - 0.5) * logarithm + (1 - square) * 0.25
    ) * (s**2)


def _sum_with_offset(
    offset: int, s: Array, gap: Array, t: "_Taylor", distance: "_Taylor"
) -> "_Taylor":
    """Sum sⁿ Pn / (n + offset), by the recurrence for the integrals of xᵏ / L over (0, s)."""
    now = (distance + (1 + s)).log() - (distance + gap).log()
    before = now * 0.0
    for k in range(1, offset):
        start = distance * s ** (k - 1) - (1.0 if k == 1 else 0.0)
        before, now = now, (start + t * now * (2 * k - 1) - before * (k - 1)) * (1 / k)
    return now * s**-offset


class _Taylor:
    """A truncated Taylor series whose terms are arrays."""

    def __init__(self, terms: list[Any]) -> None:
        self.terms = terms

    def __add__(self, other: Any) -> "_Taylor":
        if isinstance(other, _Taylor):
            return _Taylor([a + b for a, b in zip(self.terms, other.terms, strict=True)])
        return _Taylor([self.terms[0] + other, *self.terms[1:]])

    def __sub__(self, other: Any) -> "_Taylor":
        return self.__add__(other * -1.0)

    def __rsub__(self, other: Any) -> "_Taylor":
        return (self * -1.0).__add__(other)

    # Makes `array - series` come here and not broadcast over the series as an object.
    __array_ufunc__ = None

    def __mul__(self, other: Any) -> "_Taylor":
        if not isinstance(other, _Taylor):
            return _Taylor([term * other for term in self.terms])
        a, b = self.terms, other.terms
        return _Taylor([sum(a[j] * b[k - j] for j in range(k + 1)) for k in range(len(a))])

    def power(self, exponent: float) -> "_Taylor":
        a, out = self.terms, [self.terms[0] ** exponent]
        for k in range(1, len(a)):
            total = sum((exponent * j - (k - j)) * a[j] * out[k - j] for j in range(1, k + 1))
            out.append(total / (k * a[0]))
        return _Taylor(out)

    def log(self) -> "_Taylor":
        a, out = self.terms, [np.log(self.terms[0])]
        for k in range(1, len(a)):
            out.append((a[k] - sum(j * out[j] * a[k - j] for j in range(1, k)) / k) / a[0])
        return _Taylor(out)
