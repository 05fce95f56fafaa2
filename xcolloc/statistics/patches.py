"""Small sets of observations, at several scales, that stand for all of them in a fit."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from xcolloc.data.observations import Observations
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, position_hash
from xcolloc.solvers.design_matrix import DesignMatrix
from xcolloc.support.runner import Ref, Runner

_PATCH = 240
_SAMPLE = 100_000
# Patches at the full density see the short waves; each later level is this much sparser and wider.
_PATCHES_BY_LEVEL = (20, 8, 4, 2)
_SPARSER = 8
_FEWEST = 12


def _draws(observations: Observations) -> Array:
    return position_hash(observations.sites.lon, observations.sites.lat, seed=3)


def _drawn(piece: Observations, rate: float) -> Observations:
    return piece[_draws(piece) < rate]


def _in_balls(piece: Observations, balls: tuple[Array, Array, Array]) -> Observations:
    vectors, draws, kept = piece.sites.vectors, _draws(piece), np.zeros(len(piece), dtype=bool)
    for centre, radius, rate in zip(*balls, strict=True):
        kept |= (vectors @ centre >= 1 - radius**2 / 2) & (draws < rate)
    return piece[kept]


def sample_of(runner: Runner, pieces: Sequence[Ref], rows: int) -> tuple[Observations, float]:
    """A share of the observations that depends on their places alone, and that share."""
    rate = min(_SAMPLE / rows, 1.0)
    while True:
        parts = runner.compute(runner.map("sample", _drawn, [(piece, rate) for piece in pieces]))
        sample = Observations.join(parts).in_order()
        if rate == 1 or len(sample) >= _SAMPLE / 20:
            break
        rate = min(rate * 20, 1.0)
    if len(sample) < _FEWEST:
        raise CollocError(
            f"{len(sample)} observations are too few to fit a covariance model. Give one, such "
            "as covariance=xc.TscherningRapp()."
        )
    return sample, rate


def patches_of(runner: Runner, pieces: Sequence[Ref], rows: int) -> list[Observations]:
    sample, rate = sample_of(runner, pieces, rows)
    if rate == 1 and len(sample) <= 2 * _PATCH:
        return [sample]
    plans, tree = [], KDTree(sample.sites.vectors)
    order = np.argsort(_draws(sample), kind="stable")
    for level, most in enumerate(_PATCHES_BY_LEVEL):
        share = max(_SPARSER**-level, _PATCH * rate / len(sample))
        held = int(np.clip(_PATCH * rate / share, 8, len(sample)))
        covered = np.zeros(len(sample), dtype=bool)
        for _ in range(min(most, int(np.ceil(len(sample) / held)))):
            if covered.all():
                break
            centre = tree.data[order[np.argmin(covered[order])]]
            distances, members = tree.query(centre, held)
            covered[members] = True
            plans.append((centre, 1.5 * distances[-1] + 1e-7, share))
        if held == len(sample):
            break
    if rate < 1:
        balls = tuple(np.array(column) for column in zip(*plans, strict=True))
        parts = runner.compute(runner.map("patches", _in_balls, [(p, balls) for p in pieces]))
        sample = Observations.join(parts).in_order()
    vectors, draws, patches = sample.sites.vectors, _draws(sample), []
    for centre, _, share in plans:
        drawn = np.flatnonzero(draws < share)
        distances = np.round(np.linalg.norm(vectors[drawn] - centre, axis=1), 12)
        patches.append(sample[np.sort(drawn[np.argsort(distances, kind="stable")[:_PATCH]])])
    return [patch for patch in patches if len(patch) > 1]


def nuisance(
    observations: Observations,
    design_of: Callable[[Observations], DesignMatrix],
    means: bool = True,
) -> Array:
    """Orthonormal columns for what a fit must not see: the parameters, and each quantity's mean."""
    codes = observations.functionals.codes
    constants = (codes[:, None] == np.unique(codes)) * means
    columns = np.hstack([design_of(observations).matrix.toarray(), constants])
    lengths = np.linalg.norm(columns, axis=0)
    return np.asarray(scipy.linalg.orth(columns[:, lengths > 0] / lengths[lengths > 0], rcond=1e-7))


def contrasts(
    observations: Observations, design_of: Callable[[Observations], DesignMatrix]
) -> Array:
    """Orthonormal columns for everything else."""
    known = nuisance(observations, design_of)
    return np.asarray(np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :])
