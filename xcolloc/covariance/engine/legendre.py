"""Legendre series and their derivatives in t = cos ψ, by Clenshaw's sum."""

import numpy as np

from xcolloc.geometry import Array
from xcolloc.support.compiled import compiled

_BLOCK = 128


def derivative_at_one(degrees: Array, order: int) -> Array:
    """The `order`-th derivative of each Legendre polynomial at t = 1."""
    values = np.ones(np.shape(degrees))
    for k in range(order):
        values = values * (degrees - k) * (degrees + k + 1.0) / (2 * k + 2)
    return values


def legendre_sum(coefficients: Array, squared_chord: Array, order: int = 0) -> Array:
    """Σ coefficients[n] · dᵏPn/dtᵏ at t = 1 − squared_chord / 2, for k = `order`."""
    degrees = np.arange(order, len(coefficients), dtype=float)
    scaled = coefficients[order:] * derivative_at_one(degrees, order)
    sums = np.empty(len(squared_chord))
    far = squared_chord > 2
    sums[~far] = _clenshaw(scaled, squared_chord[~far] / 2, order)
    if far.any():
        scaled[1::2] *= -1
        sums[far] = _clenshaw(scaled, 2 - squared_chord[far] / 2, order)
    return sums


@compiled
def _clenshaw(coefficients: Array, versine: Array, order: int) -> Array:
    """Sums Gegenbauer polynomials scaled to 1 at t = 1.

    The recurrence runs on differences and on 1 − t (Reinsch's form): in t itself, round-off would
    cost eight digits at the short distances that matter most.
    """
    sums = np.empty(len(versine))
    total, step, y = np.empty(_BLOCK), np.empty(_BLOCK), np.zeros(_BLOCK)
    for start in range(0, len(versine), _BLOCK):
        count = min(_BLOCK, len(versine) - start)
        for j in range(_BLOCK):
            total[j] = step[j] = 0.0
            y[j] = versine[start + min(j, count - 1)]
        for m in range(len(coefficients) - 1, -1, -1):
            beta = m / (m + 2.0 * order + 1.0)
            alpha, coefficient = 1.0 + beta, coefficients[m]
            for j in range(_BLOCK):
                step[j] += coefficient - alpha * y[j] * total[j]
                total[j] = step[j] + beta * total[j]
        for j in range(count):
            sums[start + j] = total[j]
    return sums


@compiled
def legendre_moments(weights: Array, t: Array, max_degree: int) -> Array:
    """Σ weights · Pn(t) for every degree n up to `max_degree`."""
    moments = np.zeros(max_degree + 1)
    before, now = np.zeros(len(t)), np.ones(len(t))
    for n in range(max_degree + 1):
        for j in range(len(t)):
            moments[n] += weights[j] * now[j]
            before[j], now[j] = now[j], ((2 * n + 1) * t[j] * now[j] - n * before[j]) / (n + 1)
    return moments


def cap_mean_factors(area: float, max_degree: int) -> Array:
    """By degree, what is left of a harmonic in its mean over a cap of `area` steradians."""
    versine = area / (2 * np.pi)
    legendre = legendre_moments(np.ones(1), np.array([1 - versine]), max_degree + 1)
    factors = np.ones(max_degree + 1)
    factors[1:] = (legendre[:-2] - legendre[2:]) / (2 * np.arange(1, max_degree + 1) + 1) / versine
    return factors
