"""Legendre series and their derivatives in t = cos ψ."""

from collections.abc import Sequence

import numpy as np

from xcolloc.geometry import Array
from xcolloc.support.compiled import compiled, inlined

# So many distances and so many degrees are worked on together, and fit the fastest cache.
_BLOCK, _RUN = 128, 8


def derivative_at_one(degrees: Array, order: int) -> Array:
    """Compute the `order`-th derivative of each Legendre polynomial at t = 1."""
    values = np.ones(np.shape(degrees))
    for k in range(order):
        values = values * (degrees - k) * (degrees + k + 1.0) / (2 * k + 2)
    return values


def legendre_sum(coefficients: Array, squared_chord: Array, order: int = 0) -> Array:
    """Sum coefficients[n] · dᵏPn/dtᵏ at t = 1 − squared_chord / 2, for k = `order`."""
    return np.asarray(legendre_sums([coefficients], squared_chord, order)[0])


def legendre_sums(series: Sequence[Array], squared_chord: Array, order: int = 0) -> Array:
    """Sum several Legendre series, a row each, which share the making of the polynomials."""
    lengths = np.array([max(len(terms) - order, 0) for terms in series])
    scaled = np.zeros((len(series), -(-lengths.max() // _RUN) * _RUN))
    for row, terms, length in zip(scaled, series, lengths, strict=True):
        row[:length] = terms[order:]
    scaled *= derivative_at_one(np.arange(scaled.shape[1], dtype=float) + order, order)
    sums = np.empty((len(series), len(squared_chord)))
    far = squared_chord > 2
    sums[:, ~far] = _gegenbauer_sums(scaled, lengths, squared_chord[~far] / 2, order)
    if far.any():
        scaled[:, 1::2] *= -1
        sums[:, far] = _gegenbauer_sums(scaled, lengths, 2 - squared_chord[far] / 2, order)
    return sums


@compiled
def _gegenbauer_sums(coefficients: Array, lengths: Array, versine: Array, order: int) -> Array:
    """Sum series of Gegenbauer polynomials that are scaled to 1 at t = 1.

    The recurrence runs on differences and on 1 − t (Reinsch's form): in t itself, round-off would
    cost eight digits at the short distances that matter most.
    """
    sums, totals = np.empty((len(lengths), len(versine))), np.empty((len(lengths), _BLOCK))
    now, step, y = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    run = np.empty(_RUN * _BLOCK)
    for start in range(0, len(versine), _BLOCK):
        count = min(_BLOCK, len(versine) - start)
        for j in range(_BLOCK):
            now[j], step[j], y[j] = 1.0, 0.0, versine[start + j] if j < count else 0.0
            for row in range(len(lengths)):
                totals[row, j] = 0.0
        for first in range(0, coefficients.shape[1], _RUN):
            _next_polynomials(run, now, step, y, first, order)
            for row in range(len(lengths)):
                if first < lengths[row]:
                    _add_terms(totals[row], coefficients[row, first : first + _RUN], run)
        for row in range(len(lengths)):
            for j in range(count):
                sums[row, start + j] = totals[row, j]
    return sums


@inlined
def _next_polynomials(
    run: Array, now: Array, step: Array, y: Array, first: int, order: int
) -> None:
    for k in range(0, _RUN, 2):
        beta = (first + k) / (first + k + 2.0 * order + 1.0)
        next_beta = (first + k + 1) / (first + k + 2.0 * order + 2.0)
        even, odd = run[k * _BLOCK :], run[(k + 1) * _BLOCK :]
        for j in range(_BLOCK):
            value, versine = now[j], y[j]
            change = beta * step[j] - (1.0 + beta) * versine * value
            following = value + change
            change = next_beta * change - (1.0 + next_beta) * versine * following
            even[j], odd[j], now[j], step[j] = value, following, following + change, change


@inlined
def _add_terms(total: Array, coefficients: Array, run: Array) -> None:
    """Add eight terms, written out so that the coefficients stay in registers."""
    a, b, c, d, e, f, g, h = coefficients
    for j in range(_BLOCK):
        low = a * run[j] + b * run[j + _BLOCK] + c * run[j + 2 * _BLOCK] + d * run[j + 3 * _BLOCK]
        high = e * run[j + 4 * _BLOCK] + f * run[j + 5 * _BLOCK] + g * run[j + 6 * _BLOCK]
        total[j] += low + (high + h * run[j + 7 * _BLOCK])


@compiled
def legendre_moments(weights: Array, t: Array, max_degree: int) -> Array:
    """Sum weights · Pn(t) over the points, for every degree n up to `max_degree`."""
    moments = np.zeros(max_degree + 1)
    before, now = np.zeros(len(t)), np.ones(len(t))
    for n in range(max_degree + 1):
        for j in range(len(t)):
            moments[n] += weights[j] * now[j]
            before[j], now[j] = now[j], ((2 * n + 1) * t[j] * now[j] - n * before[j]) / (n + 1)
    return moments


def cap_mean_factors(area: float, max_degree: int) -> Array:
    """Compute Pellinen's factors by degree, for the mean over a cap of `area` steradians."""
    versine = area / (2 * np.pi)
    legendre = legendre_moments(np.ones(1), np.array([1 - versine]), max_degree + 1)
    factors = np.ones(max_degree + 1)
    factors[1:] = (legendre[:-2] - legendre[2:]) / (2 * np.arange(1, max_degree + 1) + 1) / versine
    return factors
