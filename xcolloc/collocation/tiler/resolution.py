"""How large a cell may be before the mean of its observations says less than they do."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xcolloc.collocation.tiler import cube
from xcolloc.covariance.engine.fill import BLURS
from xcolloc.covariance.engine.series import sampled_spectrum
from xcolloc.covariance.means import roughness_by_blur
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import Array, blur_width
from xcolloc.quantities import BY_CODE, Quantity

# Experiment (the benchmarks "swaths" and "scoreboard"): what averaging takes from the field may
# have this share of the variance of the mean's noise.
USUAL_SHARE = 0.2
# Rows are first stacked to this share, since the field may turn out rougher than the model says.
FINEST_SHARE = 0.02
# From this local strength on, the finest cells are worth their cost.
_ROUGH = 3.0
# Assumed: a smoother quantity does not miss this share of the variance of its short waves,
_SHARE_OF_WANTED = 1e-4
# which are those that a mean over so many degrees takes away.
_SHORT_WAVES = 0.5
# Degrees. No cell is wider, however noisy the data.
WIDEST_CELL = 1.0
_WIDTHS = blur_width(np.arange(1, BLURS))


def roughness(model: Model, codes: Array, side: Array) -> Array:
    """The variance that a mean over a square of so many degrees takes from each quantity."""
    return _interpolated(roughness_by_blur, model, codes, np.radians(side) / np.sqrt(12))


def variance_of_differences(model: Model, codes: Array, distance: Array) -> Array:
    """Between the values of each quantity at two places that are so many radians apart."""
    return _interpolated(_differences_by_distance, model, codes, distance)


def whole_variance(model: Model, codes: Array) -> Array:
    table = np.zeros(max(BY_CODE) + 1)
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        table[code] = roughness_by_blur(model, code)[0]
    return np.asarray(table[codes])


@functools.lru_cache(maxsize=256)
def _differences_by_distance(model: Model, code: int) -> Array:
    quantity = BY_CODE[code]
    if not isinstance(model, CovarianceModel):
        variance, *near = model.function(quantity.name, np.degrees(np.append(0, _WIDTHS)))
        return np.append(variance, 2 * (variance - np.array(near)))
    degrees, counts, variances = sampled_spectrum(model)
    power = counts * variances * quantity.power(degrees)
    # A Gaussian for each Legendre polynomial, whose ripples the sampled degrees could not follow.
    return np.append(power.sum(), -2 * np.expm1(-(np.outer(_WIDTHS, degrees) ** 2) / 4) @ power)


def _interpolated(
    table_of: Callable[[Model, int], Array], model: Model, codes: Array, widths: Array
) -> Array:
    found, places = np.zeros(len(codes)), np.log(np.maximum(widths, 1e-300))
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        table, rows = np.maximum(table_of(model, code)[1:], 1e-300), codes == code
        found[rows] = np.exp(np.interp(places[rows], np.log(_WIDTHS), np.log(table)))
    return found


@dataclass(frozen=True)
class Resolution:
    model: Model
    wanted: tuple[Quantity, ...]

    def depths(self, rows: Observations, keys: Array, share: float) -> Array:
        """For each row, the depth of the square in which averaging costs that share of the noise.

        The more weight the rows of a square have, the more they resolve, and the smaller it is.
        """
        found = np.full(len(keys), cube.DEPTH)
        weights = 1 / np.maximum(rows.noise**2, 1e-200)
        for source, own in rows.by_source():
            own = own[np.argsort(keys[own], kind="stable")]
            for depth, most in self._most_weights(source.quantity, share):
                squares = cube.squares(keys[own], depth)
                sizes = np.diff(cube.run_starts(squares), append=len(own))
                is_fine = (sizes == 1) | (cube.run_sums(weights[own], sizes) <= most)
                is_done = np.repeat(is_fine, sizes)
                found[own[is_done]] = depth
                if not len(own := own[~is_done]):
                    break
        return found

    def is_too_wide(self, cells: Observations, radius: Array, strength: Array) -> Array:
        """Whether the field is so much rougher than the model that each cell hides some of it."""
        lost = roughness(self.model, cells.functionals.codes, cube.SIDE_BY_RADIUS * radius)
        return np.asarray((strength > _ROUGH) & (strength * lost > FINEST_SHARE * cells.noise**2))

    def _most_weights(self, observed: Quantity, share: float) -> list[tuple[int, float]]:
        """By depth, the sum of inverse noise variances that a square may hold."""
        depths = np.arange(cube.depth_for(WIDEST_CELL), cube.DEPTH)
        sides = np.append(cube.side_at(depths), _SHORT_WAVES)

        def lost(quantity: Quantity) -> Array:
            return roughness(self.model, np.full(len(sides), quantity.code), sides)

        most = share / lost(observed)[:-1]
        if self.wanted and all(q.radial_power < observed.radial_power for q in self.wanted):
            shares = np.max([each[:-1] / each[-1] for each in map(lost, self.wanted)], axis=0)
            most[shares < _SHARE_OF_WANTED] = 1e100
        return list(zip(depths.tolist(), most.tolist(), strict=True))
