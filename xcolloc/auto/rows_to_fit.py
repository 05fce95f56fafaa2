"""Which rows the fit sees. One model serves the whole target, so it should be the target's."""

from dataclasses import dataclass

import numpy as np

from xcolloc.auto.default_target import region_of
from xcolloc.data.observed.observations import Observations
from xcolloc.data.results.target import Target
from xcolloc.geometry import Array, Box, Sites, cell_numbers, position_hash
from xcolloc.pipeline.problem import Problem

# The fit looks this many degrees beyond the target, if it finds so many observations there.
_MARGIN, _FEWEST = 3.0, 20_000
# Assumed: among about so many cells, one with so many times the usual rows holds a detail survey.
_CELLS, _CROWDED = 100, 4.0
# Each variable keeps about so many rows, by which its noise is fitted.
_FEWEST_OF_A_VARIABLE = 120


@dataclass(frozen=True, eq=False)
class Thinning:
    """The `rates` at which the `crowded` cells keep rows, and the least rate for each variable."""

    spacing: float
    crowded: Array
    rates: Array
    least_rates: Array

    def rates_at(self, sites: Sites) -> Array:
        cells = cell_numbers(sites.lon, sites.lat, self.spacing)
        places = np.minimum(np.searchsorted(self.crowded, cells), len(self.crowded) - 1)
        return np.where(self.crowded[places] == cells, self.rates[places], 1.0)


@dataclass(frozen=True, eq=False)
class RowsToFit:
    """The rows in an `area`, and of a detail survey as many as suit its share of the area."""

    area: Box | None = None
    thinning: Thinning | None = None

    @classmethod
    def for_target(cls, problem: Problem, target: Target, is_given: bool) -> "RowsToFit | None":
        """Choose the rows, or return None for all. A target that was not given covers the data."""
        area = _around(target, problem) if is_given else None
        sample = problem.coverage.sample
        sample = sample if area is None else sample[area.holds(sample.lon, sample.lat)]
        thinning = _thinning(problem, sample, target)
        return None if area is None and thinning is None else cls(area, thinning)

    def chances(self, sites: Sites) -> Array:
        rates = np.ones(len(sites)) if self.thinning is None else self.thinning.rates_at(sites)
        return rates if self.area is None else rates * self.area.holds(sites.lon, sites.lat)

    def __call__(self, piece: Observations) -> Observations:
        sites, chances = piece.sites, self.chances(piece.sites)
        if self.thinning is not None:
            least = self.thinning.least_rates[piece.columns["source"]]
            chances = np.maximum(chances, least * (chances > 0))
        return piece[position_hash(sites.lon, sites.lat, seed=4) < chances]


def _around(target: Target, problem: Problem) -> Box | None:
    """Find the area to fit in. Several variables get none, since each must be seen."""
    lon, lat = (target.along_axis(role) for role in ("lon", "lat"))
    if len(problem.data.sources) > 1 or not (np.isfinite(lon).any() and np.isfinite(lat).any()):
        return None
    box = region_of(lon, lat).around(_MARGIN)
    return box if problem.coverage.exceeds(_FEWEST, box) else None


def _thinning(problem: Problem, sample: Sites, target: Target) -> Thinning | None:
    """Thin the crowded cells if they hold most of the rows, and less than half of the target."""
    for spacing in 2.0 ** np.arange(4, -17, -1):
        finer = np.unique(cell_numbers(sample.lon, sample.lat, spacing / 2))
        if len(finer) > 2 * _CELLS:
            break
    cells, counts = np.unique(cell_numbers(sample.lon, sample.lat, spacing), return_counts=True)
    most = _CROWDED * np.median(counts) if len(counts) else 0.0
    if np.minimum(counts, most).sum() >= counts.sum() / 2:
        return None
    ds = problem.data.dataset
    rows = np.array([int(ds[source.name].count()) for source in problem.data.sources])
    least = _FEWEST_OF_A_VARIABLE / np.maximum(rows, 1)
    thinning = Thinning(float(spacing), cells[counts > most], most / counts[counts > most], least)
    sites = target.some_sites(10_000)
    rates = thinning.rates_at(sites[sites.is_placed])
    return thinning if np.sum(rates < 1) < len(rates) / 2 else None
