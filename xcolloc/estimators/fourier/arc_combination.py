"""The estimates of many filtered arcs, combined at a target (Sjöberg 1978, section 6)."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.spatial import KDTree

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.linear_errors import LinearEstimates, not_negative
from xcolloc.covariance.model import Model
from xcolloc.covariance.noise import noise_covariance
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.observed.observations import Observations, groups_of
from xcolloc.data.results.assembly import Columns, Output
from xcolloc.errors import CollocError
from xcolloc.estimators.fourier.arc_filter import ArcFilter, segments_of
from xcolloc.geometry import Array, Sites, block_sides, chord
from xcolloc.pipeline.weighted_sum import in_nearby_batches
from xcolloc.quantities import GEOID, Functionals, Quantity
from xcolloc.support.threads import run_alone, single_threaded

ARCS = Output.count("arc_count", "arc segments used")
NO_SEGMENTS = "No arc has eight samples in a row. Check the arcs, or use predict."
_MARGIN = 0.5
_LARGEST_PART = 2.0


@dataclass(frozen=True, eq=False)
class FilterSettings:
    model: Model
    quantities: tuple[Quantity, ...]
    lags: int
    is_spectral: bool

    # On matrices this small, the BLAS library's threads cost more than they give.
    @single_threaded()
    def filters(self, observations: Observations) -> list[ArcFilter]:
        filters = []
        for segment in segments_of(observations)[0]:
            noise = noise_covariance(observations[segment.rows])
            filters.append(ArcFilter(self.model, segment, noise, self.lags, self.is_spectral))
        return filters


class CombinedArcs:
    """The filters of all arcs, as a function of the target's sites."""

    def __init__(
        self, observations: Observations, method: FilterSettings, combine: str, reach: float | None
    ) -> None:
        self._observations = observations
        self._method = method
        self._combine = combine
        self._reach = reach
        self._filters = method.filters(observations)
        if not self._filters:
            raise CollocError(NO_SEGMENTS)
        nodes = [arc.segment.nodes for arc in self._filters]
        self._tree = KDTree(np.vstack(nodes))
        self._owners = np.repeat(np.arange(len(nodes)), [len(arc) for arc in nodes])

    def __call__(self, sites: Sites) -> Columns:
        size = 50 if self._combine == "optimal" else 400
        return in_nearby_batches(functools.partial(run_alone, self._batch), sites, size)

    def _batch(self, sites: Sites) -> Columns:
        reach = self._reach or automatic_reach(sites)
        arcs, targets = self._pairs(sites, reach)
        counts = np.bincount(targets, minlength=len(sites))
        columns = {ARCS.name: counts}
        for quantity in self._method.quantities:
            wanted = Expansion(self._method.model, Functionals.from_quantity(quantity, sites))
            priors = wanted.variances()
            weights, variances = self._estimates(quantity, sites, arcs, targets, priors)
            estimates = weights @ self._observations.values
            mean = np.bincount(targets, estimates, len(sites)) / np.maximum(counts, 1)
            squares = np.bincount(targets, (estimates - mean[targets]) ** 2, len(sites))
            if self._combine == "optimal":
                values, errors = self._optimal(quantity, sites, arcs, targets, wanted, priors)
            else:
                shares = (
                    1 / variances if self._combine == "weighted" else np.ones(len(targets))
                )  # (6.1)
                shares /= np.bincount(targets, shares)[targets]
                values = np.bincount(targets, shares * estimates, len(sites))
                errors = np.where(
                    counts > 0, np.bincount(targets, shares**2 * variances, len(sites)), priors
                )  # (6.2)
            columns |= {
                quantity.name: values,
                error_name(quantity.name): np.sqrt(errors),
                f"{quantity.name}_arc_mean": mean,
                f"{quantity.name}_spread": np.sqrt(squares / np.maximum(counts, 1)),
            }
        return columns

    def _estimates(
        self, quantity: Quantity, sites: Sites, arcs: Array, targets: Array, priors: Array
    ) -> tuple[Any, Array]:
        """Return the weights on the observations and the error variance of each arc and site."""
        variances = np.empty(len(arcs))
        entries = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        for pairs in groups_of(arcs):
            arc = self._filters[arcs[pairs[0]]]
            served = targets[pairs]
            on_samples, variances[pairs] = arc.apply(quantity, sites[served], priors[served])
            i, j = np.nonzero(on_samples)
            entries.append((on_samples[i, j], pairs[i], arc.segment.rows[j]))
        values, i, j = (np.concatenate(part) for part in zip(*entries, strict=True))
        return sparse.csr_array(
            (values, (i, j)), shape=(len(arcs), len(self._observations))
        ), variances

    def _pairs(self, sites: Sites, reach: Any) -> tuple[Array, Array]:
        """List the arcs and sites that are within reach of one another."""
        near = [
            np.unique(self._owners[nodes])
            for nodes in self._tree.query_ball_point(sites.vectors, chord(reach))
        ]
        return np.concatenate(near), np.repeat(np.arange(len(sites)), [len(arcs) for arcs in near])

    def _optimal(
        self,
        quantity: Quantity,
        sites: Sites,
        arcs: Array,
        targets: Array,
        wanted: Expansion,
        priors: Array,
    ) -> tuple[Array, Array]:
        """Combine the arcs' estimates by collocation, with their true covariances.

        An arc's gravity has lost the long waves, which the arcs' geoids show across the tracks, so
        those enter too. One number says too little of an arc in a large block, so that is taken in
        parts.
        """
        parts, owners = _in_parts(sites)
        if len(parts) > len(sites):
            allowed = arcs * len(sites) + targets
            arcs, targets = self._pairs(parts, self._reach or automatic_reach(parts))
            kept = np.isin(arcs * len(sites) + owners[targets], allowed)
            arcs, targets = arcs[kept], targets[kept]
        kinds = [quantity] if quantity.is_geoid else [quantity, GEOID]
        rows = [self._estimates(kind, parts, arcs, targets, priors[owners])[0] for kind in kinds]
        weights, targets = sparse.vstack(rows, format="csr"), np.tile(owners[targets], len(kinds))
        estimates = LinearEstimates(self._method.model, self._observations, weights)
        among, cross = estimates.covariance(), estimates.covariance_with(wanted)
        shares, variances = np.zeros(len(targets)), priors.copy()
        for pairs in groups_of(targets):
            target, covariance = targets[pairs[0]], among[np.ix_(pairs, pairs)]
            sizes = np.sqrt(np.diag(covariance))
            inverse = scipy.linalg.pinvh(covariance / np.outer(sizes, sizes), rtol=1e-9)
            shares[pairs] = inverse @ (cross[pairs, target] / sizes) / sizes
            variances[target] -= shares[pairs] @ cross[pairs, target]
        values = np.bincount(targets, shares * (weights @ self._observations.values), len(priors))
        return values, not_negative(variances, priors)


def automatic_reach(sites: Sites) -> Array:
    return np.asarray(np.maximum(*block_sides(sites.boxes)) / 2 + _MARGIN)


def _in_parts(sites: Sites) -> tuple[Sites, Array]:
    """Cut large blocks into equal smaller ones. Return them, and the site of each."""
    cuts = np.clip(
        np.ceil(np.maximum(*block_sides(sites.boxes)) / _LARGEST_PART - 1e-9), 1, 4
    ).astype(int)
    owners = np.repeat(np.arange(len(sites)), cuts**2)
    if len(owners) == len(sites):
        return sites, owners
    n = cuts[owners]
    up, across = np.divmod(np.arange(len(owners)) - np.searchsorted(owners, owners), n)
    west, east, south, north = sites.boxes[owners].T
    lons = west + (east - west) * np.array([across, across + 1]) / n
    lats = south + (north - south) * np.array([up, up + 1]) / n
    bounds = np.where(sites.is_block[owners], np.vstack([lons, lats]), np.nan).T
    return replace(
        sites[owners], lon=lons.mean(axis=0), lat=lats.mean(axis=0), bounds=bounds
    ), owners
