"""Products of pairs of values, averaged in bins of distance, with no array of all pairs."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from xcolloc.data.observed.observations import Observations
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Index, chord, chord_to_degrees, heading_vectors, position_hash
from xcolloc.quantities import EAST_DEFLECTION, NORTH_DEFLECTION, Quantity
from xcolloc.support.compiled import compiled, compiled_helper
from xcolloc.support.threads import map_threads, thread_count

# Beyond this many distances to try, only a share of the rows is paired with all the others.
MOST_PAIRS = 1e9
_MOST_BINS = 100_000


@dataclass(frozen=True, eq=False)
class PlacedValues:
    """Values at places. Deflections come as `arrows`, and `transverse` picks their component."""

    vectors: Array
    values: Array
    weights: Array
    draws: Array
    groups: Array
    quantity: Quantity | None = None
    arrows: Array | None = None
    transverse: bool = False

    @classmethod
    def from_observations(
        cls,
        observations: Observations,
        weights: Array | None = None,
        *,
        centred: bool = True,
        seed: int = 0,
    ) -> "PlacedValues":
        sites = observations.sites
        weights = np.ones(len(sites)) if weights is None else weights
        mean = np.average(observations.values, weights=weights) if centred else 0.0
        draws, groups = (
            position_hash(sites.lon, sites.lat, 10 + seed),
            np.zeros(len(sites), dtype=np.int64),
        )
        quantity = observations.functionals.quantities[0]
        return cls(sites.vectors, observations.values - mean, weights, draws, groups, quantity)

    def with_east(
        self, east: "PlacedValues", observations: Observations, transverse: bool
    ) -> "PlacedValues":
        """Join these north components and the east ones at the same places into arrows."""
        lon, lat = observations.sites.lon, observations.sites.lat
        arrows = self.values[:, None] * heading_vectors(lon, lat, 0.0)
        arrows += east.values[:, None] * heading_vectors(lon, lat, 90.0)
        return replace(self, arrows=arrows, transverse=transverse)

    def __len__(self) -> int:
        return len(self.values)

    def packed(self, rows: Index) -> Array:
        """Pack each row as position (3), weight, group, and value or arrow (3)."""
        last = self.values[:, None] * np.ones(3) if self.arrows is None else self.arrows
        return np.column_stack(
            [self.vectors[rows], self.weights[rows], self.groups[rows], last[rows]]
        )

    @property
    def kind(self) -> int:
        return 0 if self.arrows is None else 1 + self.transverse

    def expected(self, model: Any, distances: Array, height: float) -> Array:
        """Compute the model's mean product of this field with itself, over all directions."""
        assert self.quantity is not None
        if self.quantity.is_scalar:
            return np.asarray(model.function(self.quantity.name, distances, height=height))
        if self.quantity.code not in (NORTH_DEFLECTION.code, EAST_DEFLECTION.code):
            raise CollocError(
                f"The products of {self.quantity.name} depend on direction; use "
                'method="likelihood".'
            )
        parts = [
            model.function(q.name, distances, height=height)
            for q in (NORTH_DEFLECTION, EAST_DEFLECTION)
        ]
        return np.asarray(np.mean(parts, axis=0))


@dataclass(frozen=True, eq=False)
class Binned:
    covariances: Array
    counts: Array
    mean_distances: Array
    share: float  # of the rows that were paired


def natural_bins(field: PlacedValues) -> tuple[float, float]:
    """Choose a bin width near the spacing of the data, and a last distance from their extent."""
    places = np.unique(field.vectors, axis=0)
    if len(places) < 3:
        raise CollocError("An empirical covariance needs at least three different positions.")
    some = places[:: max(len(places) // 2000, 1)]
    spacing = float(chord_to_degrees(np.median(KDTree(places).query(some, [2])[0])))
    extent = float(chord_to_degrees(np.linalg.norm(places - places.mean(axis=0), axis=1).max()))
    width = max(spacing, extent / 400)
    return width, max(0.7 * extent, 6 * width)


def binned_products(
    first: PlacedValues, second: PlacedValues, width: float, farthest: float
) -> Binned:
    """Average the products of the two fields' values in bins, of which k is centred on k · width.

    Within one field, pairs and single rows count once each.
    """
    bins = int(np.floor(min(farthest, 180) / width + 0.5 + 1e-9)) + 1
    if bins > _MOST_BINS:
        raise CollocError(f"That is {bins:,} bins. Both lengths are in degrees; widen the bins.")
    # Cubes half the greatest chord wide: a row's partners lie in the 125 around its own.
    side = max(float(chord((bins - 0.5) * width)) / 2, 2e-6)
    across = int(2 / side) + 6
    strides = np.array([across**2, across, 1])
    keys_a, keys_b = (
        ((f.vectors + 1) // side + 2).astype(np.int64) @ strides for f in (first, second)
    )
    order = np.argsort(keys_b, kind="stable")
    keys_b, others = keys_b[order], second.packed(order)
    columns = (
        np.array([(*shift, 0) for shift in itertools.product(range(-2, 3), repeat=2)]) @ strides
    )
    probes = keys_a[np.argsort(first.draws, kind="stable")[:2000], None] + columns
    tried = (np.searchsorted(keys_b, probes + 3) - np.searchsorted(keys_b, probes - 2)).sum(axis=1)
    share = min(MOST_PAIRS / max(tried.mean() * len(first), 1.0), 1.0)
    rows = np.flatnonzero(first.draws < share)
    rows = rows[np.argsort(keys_a[rows], kind="stable")]
    packed, kinds = first.packed(rows), (first.kind, second.kind)

    def part(some: Array) -> Array:
        return _sum_products(
            packed[some],
            keys_a[rows[some]],
            others,
            keys_b,
            columns,
            kinds,
            np.radians(width),
            bins,
        )

    sums = np.sum(
        map_threads(part, np.array_split(np.arange(len(rows)), 4 * thread_count())), axis=0
    )
    if first is second:
        # Each pair was met from both ends, each row with itself once.
        squares = (packed[:, 5:] ** 2).sum(axis=1) / (2 if first.kind else 3)
        sums[:3, 0] += (packed[:, 3] ** 2 @ squares, packed[:, 3] @ packed[:, 3], len(packed))
        sums /= 2
    weights = np.where(sums[1] > 0, sums[1], np.nan)
    return Binned(
        sums[0] / weights, np.round(sums[2]).astype(np.int64), np.degrees(sums[3] / weights), share
    )


@compiled
def _sum_products(
    a: Array,
    keys_a: Array,
    b: Array,
    keys_b: Array,
    columns: Array,
    kinds: tuple[int, int],
    width: float,
    bins: int,
) -> Array:
    """Sum the weighted products, the weights, the counts and the weighted distances by bin."""
    sums = np.zeros((4, bins))
    limit = (2 * np.sin(min((bins - 0.5) * width, np.pi) / 2)) ** 2 * (1 + 1e-12)
    for i in range(len(a)):
        for column in columns:
            key = keys_a[i] + column
            for j in range(np.searchsorted(keys_b, key - 2), np.searchsorted(keys_b, key + 3)):
                dx, dy, dz = b[j, 0] - a[i, 0], b[j, 1] - a[i, 1], b[j, 2] - a[i, 2]
                squared = dx * dx + dy * dy + dz * dz
                if squared > limit or a[i, 4] != b[j, 4]:
                    continue
                distance = 2 * np.arcsin(min(np.sqrt(squared) / 2, 1.0))
                k = int(distance / width + 0.5)
                if k >= bins:
                    continue
                if kinds[0] + kinds[1] == 0:
                    product = a[i, 5] * b[j, 5]
                elif 1e-20 < squared < 4 - 1e-12:
                    product = _component(a, i, a, i, dx, dy, dz, kinds[0]) * _component(
                        b, j, a, i, dx, dy, dz, kinds[1]
                    )
                elif kinds[0] == kinds[1]:
                    # With no direction between them, all directions are averaged.
                    product = (a[i, 5] * b[j, 5] + a[i, 6] * b[j, 6] + a[i, 7] * b[j, 7]) / 2
                else:
                    product = 0.0
                weight = a[i, 3] * b[j, 3]
                sums[0, k] += weight * product
                sums[1, k] += weight
                sums[2, k] += 1.0
                sums[3, k] += weight * distance
    return sums


@compiled_helper
def _component(
    rows: Array, j: int, a: Array, i: int, dx: float, dy: float, dz: float, kind: int
) -> float:
    """Return the value, or the arrow along (1) or across (2) the great circle from a[i] by d."""
    if kind == 0:
        return float(rows[j, 5])
    squared = dx * dx + dy * dy + dz * dz
    if kind == 2:
        x, y, z = a[i, 0], a[i, 1], a[i, 2]
        dx, dy, dz = dy * z - dz * y, dz * x - dx * z, dx * y - dy * x
    return float(
        (rows[j, 5] * dx + rows[j, 6] * dy + rows[j, 7] * dz) / np.sqrt(squared * (1 - squared / 4))
    )
