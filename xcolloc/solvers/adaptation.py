"""A covariance matrix that has been fitted to its own data: heavy tails, and a local signal.

Each needs the other. A blunder would raise the signal until the field could follow it, and under an
even signal a seamount would be taken for blunders. So they take turns, the blunders first.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import Array, Box
from xcolloc.solvers import lapack, local_variances
from xcolloc.solvers.heavy_tails import HeavyTails, Precision
from xcolloc.solvers.local_signal import Bumps, LocalExpansion, LocalSignal, SplitModel
from xcolloc.solvers.means import Means
from xcolloc.solvers.noise import add_noise
from xcolloc.solvers.shared_noise import SharedNoise, group_offsets
from xcolloc.support import scratch
from xcolloc.support.compiled import compiled

_MOST_ROUNDS = 4
# A signal whose variances have changed by less than this factor has settled.
_SETTLED = 1.6


@dataclass(frozen=True)
class Adaptation:
    """With `split`, the signal's strength follows the data in and around the `area`."""

    robust: bool = False
    split: SplitModel | None = None
    area: Box | None = None


@dataclass(frozen=True, eq=False)
class Adapted:
    """`matrix` is the covariance of the rows, with all their noise."""

    matrix: Array
    tails: HeavyTails
    signal: LocalSignal | None
    expansion: Expansion | LocalExpansion


def adapted(
    model: Model,
    rows: Observations | Means,
    alpha: float,
    how: Adaptation,
    precision_of: Callable[[Array], Precision],
) -> Adapted:
    """`precision_of` may overwrite the covariance matrix that it is given."""
    observations = rows.rows if isinstance(rows, Means) else rows
    mismatch = rows.mismatch if isinstance(rows, Means) else np.zeros(len(rows))
    tails = _tails(rows, observations, alpha)
    if how.split is None:
        expansion = Expansion(model, observations.functionals)
        matrix = expansion.lower_triangle()
        _add_noise(matrix, rows, alpha)
        _diagonal(matrix)[:] += mismatch
        tails.own = tails.own + mismatch
        tails.doubt_absurd(observations.values, np.diag(matrix), observations.columns["source"])
        tails.settle(precision_of(_with_tails(_copy(matrix), tails)))
        return Adapted(_with_tails(matrix, tails), tails, None, expansion)

    bumps = _bumps(how, observations)
    expanded = LocalExpansion(how.split, bumps, observations.functionals)
    middle, short = (
        lapack.mirrored(each.lower_triangle()) for each in (expanded.middle, expanded.local)
    )
    short -= middle
    _diagonal(short)[:] += mismatch
    fixed = expanded.long_waves.lower_triangle() if expanded.long_waves else 0 * middle
    _add_noise(fixed, rows, alpha)
    noise, signal = tails.own, LocalSignal(how.split, bumps, np.ones(len(bumps.probes)))

    by_bump = expanded.bumps.T.copy()

    def total() -> Array:
        matrix = scratch.zeros(*middle.shape)
        for sign in 1.0, -1.0:
            excess = np.maximum(sign * (signal.of_bumps - signal.of_rest), 0)
            some = np.flatnonzero(excess)
            lapack.add_gram(matrix, by_bump[some] * np.sqrt(excess[some, None]), sign)
        _add_bands(matrix, fixed, middle, signal.of_rest, short, signal.amplitudes(expanded.shares))
        return _with_tails(matrix, tails)

    variances = np.diag(fixed) + np.diag(middle) + np.diag(short)
    tails.doubt_absurd(observations.values, variances, observations.columns["source"])
    for _ in range(_MOST_ROUNDS):
        precision, before = precision_of(total()), signal
        tails.own = noise + signal.amplitudes(expanded.shares) ** 2 * mismatch
        tails.settle(precision)
        signal = local_variances.updated(signal, precision, expanded, middle, short)
        changes = signal.amplitudes(expanded.shares) / before.amplitudes(expanded.shares)
        if 2 * np.abs(np.log(changes)).max() < np.log(_SETTLED):
            break
    if not how.robust:
        # The blunders were set aside only so that they would not set the signal's strength.
        tails = _tails(rows, observations, alpha)
    return Adapted(total(), tails, signal, expanded)


def _bumps(how: Adaptation, observations: Observations) -> Bumps:
    assert how.split is not None and how.area is not None
    west, east, south, north = how.area
    lat, width = (south + north) / 2, north - south
    if how.area.is_full_circle:
        lat, width = np.copysign(90, lat), 2 * width
    height = float(np.median(observations.sites.height))
    return Bumps.around(how.split.local, (west + east) / 2, lat, width, height)


def _tails(rows: Observations | Means, observations: Observations, alpha: float) -> HeavyTails:
    shared = rows.shared_noise if isinstance(rows, Means) else SharedNoise.each_of(rows)
    return HeavyTails(
        alpha * observations.noise**2, *group_offsets(shared, len(observations), alpha)
    )


def _add_noise(matrix: Array, rows: Observations | Means, alpha: float) -> None:
    if isinstance(rows, Means):
        rows.add_noise(matrix, alpha)
    else:
        add_noise(matrix, rows, alpha)


def _with_tails(matrix: Array, tails: HeavyTails) -> Array:
    tails.add_to(matrix)
    return matrix


def _diagonal(matrix: Array) -> Array:
    return matrix.reshape(-1)[:: len(matrix) + 1]


def _copy(matrix: Array) -> Array:
    copy = scratch.zeros(*matrix.shape)
    copy[:] = matrix
    return copy


@compiled
def _add_bands(
    out: Array, fixed: Array, middle: Array, factor: float, short: Array, amplitudes: Array
) -> None:
    for i in range(len(out)):
        for j in range(i + 1):
            modulated = amplitudes[i] * amplitudes[j] * short[i, j]
            out[i, j] += fixed[i, j] + factor * middle[i, j] + modulated
