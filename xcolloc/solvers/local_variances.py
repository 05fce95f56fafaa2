"""The variances of a `LocalSignal`, from the data.

All follow MacKay's rule: the squared size of the estimated signal, over the number of degrees of
freedom that the data give it. For the bumps it is taken in a moving window.
"""

from dataclasses import replace

import numpy as np
from scipy.special import betaln

from xcolloc.geometry import Array
from xcolloc.solvers.heavy_tails import Precision
from xcolloc.solvers.local_signal import SIDE, SQUARED_STEPS, LocalExpansion, LocalSignal

# These priors are all assumed, and the seamount of the tests holds them to their purpose.
# The model's own strength counts as so many degrees of freedom.
_PRIOR_FREEDOM = 2.0
# And its own share of short waves as so many.
_SHORT_FREEDOM = 8.0
# A window holds about so many. Fewer would follow the noise, and more would spread a seamount.
_WINDOW_FREEDOM = 6.0
# How alike the windows' variances are, as degrees of freedom of their prior: from a plain with
# seamounts to an even field. The last is preferred by so much in the log likelihood.
_ALIKENESS = np.array([3.0, 5.0, 10.0, 1000.0])
_PREFERENCE = np.array([0.0, 0.0, 0.0, 1.0])
_LEVELS = np.exp(np.linspace(-4, 4, 65))
_ROUNDS = 2


def updated(
    signal: LocalSignal, precision: Precision, rows: LocalExpansion, middle: Array, short: Array
) -> LocalSignal:
    """`middle` and `short` are the whole matrices of those bands of the model."""
    information = rows.bumps.T @ (precision.matrix @ rows.bumps)
    pull, weighted = precision.weighted @ rows.bumps, precision.weighted
    scale = signal.of_rest
    size = scale**2 * max(weighted @ middle @ weighted - pull @ pull, 0.0)
    freedom = scale * max(np.vdot(precision.matrix, middle) - np.trace(information), 0.0)
    of_rest = (size + _PRIOR_FREEDOM) / (freedom + _PRIOR_FREEDOM)

    variances, now, pulled = signal.of_bumps, information, pull
    for step in range(_ROUNDS):
        if step:
            # Woodbury's identity gives both under the new variances, without the rows.
            system = np.eye(len(pull)) + information * (variances - signal.of_bumps)
            solved = np.linalg.solve(system, np.column_stack([pull, information]))
            pulled, now = solved[:, 0], solved[:, 1:]
        variances = _in_windows(
            variances * pulled, now * np.sqrt(np.outer(variances, variances)), of_rest
        )
    new = replace(signal, of_bumps=variances, of_rest=of_rest, of_short=1.0)

    # The short band's freedom, and its size in units of the new middle band there.
    before = signal.amplitudes(rows.shares)
    freedom = max(np.einsum("ij,ij,j->i", precision.matrix, short, before) @ before, 0.0)
    scaled = weighted * before**2 / new.amplitudes(rows.shares)
    size = max(scaled @ short @ scaled, 0.0)
    return replace(new, of_short=(size + _SHORT_FREEDOM) / (freedom + _SHORT_FREEDOM))


def _in_windows(estimates: Array, resolution: Array, expected: float) -> Array:
    """The posterior mean of each bump's variance. The diagonal of `resolution` is its freedom."""
    freedoms = np.maximum(np.diag(resolution), 1e-12)
    typical = freedoms @ freedoms / freedoms.sum()
    squared_width = np.clip(_WINDOW_FREEDOM / (4 * np.pi * typical), 0.7, (SIDE / 4) ** 2)
    window = np.exp(np.maximum(-SQUARED_STEPS / (2 * squared_width), -50))
    held = window @ freedoms
    observed = window @ estimates**2 / held + 1e-12 * expected
    # Each is about its variance times χ² over its degrees of freedom.
    freedom = held**2 / np.maximum(np.einsum("ij,ij->i", window @ resolution**2, window), 1e-300)
    freedom = np.clip(freedom, 1e-3, 2 * held)
    level, alikeness = _prior_of(observed, freedom, freedoms / np.maximum(freedom, 1), expected)
    return np.asarray((alikeness * level + freedom * observed) / (alikeness - 2 + freedom))


def _prior_of(
    observed: Array, freedom: Array, weights: Array, expected: float
) -> tuple[float, float]:
    """The inverse gamma distribution that suits the windows; each is then Fisher's F under it."""
    some = np.flatnonzero(weights > 0.02 * weights.max())
    k, d = _ALIKENESS[:, None, None], freedom[some]
    levels = expected * (_LEVELS * (k - 2) / k)[:, 0]
    x = d * observed[some] / (k * levels[..., None])
    density = d / 2 * np.log(x) - (d + k) / 2 * np.log1p(x) - betaln(d / 2, k / 2)
    score = density @ weights[some] + _PREFERENCE[:, None] - np.log(_LEVELS) ** 2 / 2
    # A mean over the posterior, so that the result does not jump from one choice to the next.
    chances = np.exp(score - score.max())
    chances /= chances.sum()
    alikeness = 1 / (chances.sum(axis=1) @ (1 / _ALIKENESS))
    return float(np.exp(np.sum(chances * np.log(levels)))), float(alikeness)
