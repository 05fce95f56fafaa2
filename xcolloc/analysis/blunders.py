"""Which observations of a system are blunders, and which only stand on a rough piece of field."""

import numpy as np
from scipy.spatial import KDTree

from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import Array, Box, chord_to_degrees
from xcolloc.pipeline.parameters import Parameters
from xcolloc.solvers.adaptation import Adaptation
from xcolloc.solvers.local_signal import SplitModel
from xcolloc.solvers.system import System

# A suspect is heard again if this many neighbours have a mean square ratio over the second number.
_NEIGHBOURS, _UNEASY = 12, 2.0
_ROWS_OF_A_HEARING = 300


def screened(
    threshold: float, parameters: Parameters, system: System, observations: Observations
) -> tuple[Array, Array]:
    """Each row's residual and its error, with the blunders set aside."""
    residuals, errors = _without_blunders(threshold, system)
    ratios = np.nan_to_num(np.abs(residuals / errors))
    is_single = system.observations.columns.get("count", 1) == 1
    suspects = np.flatnonzero((ratios > threshold) & is_single)
    if not len(suspects) or system.signal is not None or len(system) <= _NEIGHBOURS:
        return residuals, errors
    vectors = system.observations.sites.vectors
    around = KDTree(vectors).query(vectors[suspects], _NEIGHBOURS + 1)[1]
    squares = np.where(around == suspects[:, None], 0, np.minimum(ratios[around], threshold) ** 2)
    waiting = suspects[squares.sum(axis=1) > _UNEASY * _NEIGHBOURS]
    observations = observations.in_order()
    while len(waiting):
        centre = waiting[np.argmax(ratios[waiting])]
        local, area = _local_system(system, parameters, observations, centre)
        sites = system.observations.sites[waiting]
        is_heard = area.holds(sites.lon, sites.lat) | (waiting == centre)
        _, rows, places = np.intersect1d(
            _identities(system.observations[waiting[is_heard]]),
            _identities(local.observations),
            return_indices=True,
        )
        rows, (residual, error) = waiting[is_heard][rows], local.left_out()
        is_cleared = np.abs(residual / error)[places] <= threshold
        rows, places = rows[is_cleared], places[is_cleared]
        residuals[rows], errors[rows] = residual[places], error[places]
        waiting = waiting[~is_heard]
    return residuals, errors


def _identities(observations: Observations) -> Array:
    columns = observations.columns
    return np.asarray(columns["row"] * len(observations.sources) + columns["source"])


def _local_system(
    system: System, parameters: Parameters, observations: Observations, row: int
) -> tuple[System, Box]:
    """Around a suspect, with a signal that may be stronger there. A seamount raises it, since
    several rows see it. A lone spike cannot, since it is weighted down first."""
    sites = system.observations.sites
    chords = np.round(np.linalg.norm(observations.sites.vectors - sites.vectors[row], axis=1), 12)
    nearest = np.argsort(chords, kind="stable")[:_ROWS_OF_A_HEARING]
    radius = max(float(chord_to_degrees(chords[nearest[len(nearest) // 6]])), 1e-5)
    area = Box(sites.lon[row], sites.lon[row], sites.lat[row], sites.lat[row]).around(radius)
    how = Adaptation(True, SplitModel.of(system.model, 2.0 ** round(np.log2(6 * radius))), area)
    some = observations[np.sort(nearest)]
    return System(system.model, some, parameters, adaptation=how, strict=False), area


def _without_blunders(threshold: float, system: System) -> tuple[Array, Array]:
    """Setting row i aside takes p pᵀ / p_i off the precision matrix, p being its column."""
    residuals, errors = system.left_out()
    precisions, weights, taken = errors**-2, system.coefficients.copy(), np.zeros((0, len(system)))
    in_use = np.isfinite(errors)
    while in_use.sum() > max(len(system) // 2, 1):
        ratios = np.where(in_use, np.abs(residuals / errors), 0.0)
        worst = int(np.argmax(ratios))
        if ratios[worst] <= threshold:
            break
        column = (system.precision_column(worst) - taken[:, worst] @ taken) / np.sqrt(
            precisions[worst]
        )
        weights -= column * weights[worst] / column[worst]
        in_use[worst] = False
        in_use &= precisions - column**2 > 1e-9 * precisions
        precisions, taken = precisions - column**2, np.vstack([taken, column])
        residuals[in_use], errors[in_use] = (
            weights[in_use] / precisions[in_use],
            precisions[in_use] ** -0.5,
        )
    return residuals, errors
