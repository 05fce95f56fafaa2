"""Covariance propagation: the matrix of a model for any two sets of functionals."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from xcolloc.covariance.engine.series import DegreeFilter
from xcolloc.covariance.engine.terms import Term, point_terms
from xcolloc.geometry import Array, Sites, block_areas, near_blocks, wrap
from xcolloc.quantities import GEOID, Functionals, Quantity

# In sides of the larger block; farther apart, the covariance is smooth over both.
_NEAR = 3.3


class Kernel(Protocol):
    """What propagation needs of a covariance model."""

    def _point_terms(self, quantity: Quantity, sites: Sites) -> list[Term]: ...

    def _block_terms(
        self, quantity: Quantity, sites: Sites
    ) -> Iterator[tuple[Array, list[Term], list[Term] | None]]:
        """Rows, their terms, and cheaper terms that serve between distant blocks."""

    def _add(self, out: Array, jobs: Array, a: Term, b: Term) -> None: ...


@dataclass(frozen=True, eq=False)
class _Group:
    rows: Array
    sites: Sites
    is_block: bool
    terms: list[Term]
    distant_terms: list[Term] | None = None

    @property
    def is_contiguous(self) -> bool:
        return bool(self.rows[-1] - self.rows[0] + 1 == len(self.rows))


class Expansion:
    """Functionals made ready for one model, to be used in any number of matrices.

    With `as_caps`, blocks are taken as caps of their mean area, which cost no more than points.
    """

    def __init__(self, model: Kernel, functionals: Functionals, as_caps: bool = False) -> None:
        self._model, self._count = model, len(functionals)
        self._groups: list[_Group] = []
        for quantity, form, rows in functionals.groups():
            sites = functionals.sites[rows]
            if form == "block" and not as_caps:
                self._groups += [
                    _Group(rows[some], sites[some], True, terms, distant)
                    for some, terms, distant in model._block_terms(quantity, sites)
                ]
                continue
            terms = model._point_terms(quantity, sites)
            if form == "block":
                radius = float(f"{np.sqrt(block_areas(sites.boxes).mean() / np.pi):.3g}")
                terms = [
                    replace(each, filter=each.filter * DegreeFilter(caps=(radius,)))
                    for each in terms
                ]
            if form == "difference" and terms[0].spin:
                ends, weights = sites.baseline_ends()
                terms = point_terms(GEOID, ends, weights * GEOID.scale(ends).reshape(-1, 2))
            self._groups.append(_Group(rows, sites, False, terms))

    def __len__(self) -> int:
        return self._count

    def against(self, other: "Expansion") -> Array:
        out = np.zeros((len(self), len(other)))
        for a, b in itertools.product(self._groups, other._groups):
            self._fill(out, a, b, lower=False)
        return out

    def lower_triangle(self) -> Array:
        """The matrix with itself. What lies above the diagonal is not to be read."""
        out = np.zeros((len(self), len(self)))
        for a, b in itertools.product(self._groups, repeat=2):
            if a.rows[-1] >= b.rows[0]:
                self._fill(out, a, b, lower=a is b)
        return out

    def lower_blocks(self, sizes: list[int]) -> list[Array]:
        """The lower triangles of blocks along the diagonal, in each of which rows are grouped."""
        lengths = np.array(sizes)
        edges, offsets = (np.cumsum(np.append(0, each)) for each in (lengths, lengths**2))
        out = np.zeros(offsets[-1])
        for a, b in itertools.product(self._groups, repeat=2):
            block = np.searchsorted(edges, a.rows, side="right") - 1
            first = np.searchsorted(b.rows, edges[block])
            counts = np.searchsorted(b.rows, a.rows, side="right") - first
            column = b.rows[np.minimum(first, len(b.rows) - 1)] - edges[block]
            starts = offsets[block] + (a.rows - edges[block]) * lengths[block] + column
            jobs = np.stack([np.arange(len(block)), first, counts, starts], axis=1)[counts > 0]
            if len(jobs):
                self._add(out, jobs, a.terms, b.terms)
        return [
            part.reshape(n, n) for part, n in zip(np.split(out, offsets[1:-1]), sizes, strict=True)
        ]

    def symmetric(self) -> Array:
        lower = np.tril(self.lower_triangle())
        return np.asarray(lower + np.tril(lower, -1).T)

    def variances(self) -> Array:
        out = np.empty(len(self))
        for group in self._groups:
            own = np.arange(len(group.rows))
            out[group.rows] = self._pairs(group, own, group, own)
        return out

    def _fill(self, out: Array, a: _Group, b: _Group, lower: bool) -> None:
        rows = np.arange(len(a.rows))
        in_place = b.is_contiguous
        block = out if in_place else np.zeros((len(a.rows), len(b.rows)))
        starts = a.rows * out.shape[1] + b.rows[0] if in_place else rows * len(b.rows)
        counts = rows + 1 if lower else np.full(len(rows), len(b.rows))
        jobs = np.stack([rows, 0 * rows, counts, starts], axis=1)
        flat = block.reshape(-1)
        if a.distant_terms is None or b.distant_terms is None:
            self._add(flat, jobs, a.terms, b.terms)
        else:
            self._add(flat, jobs, a.distant_terms, b.distant_terms)
            i, j = near_blocks(a.sites, b.sites, _NEAR)
            i, j = i[j < counts[i]], j[j < counts[i]]
            flat[starts[i] + j] = self._pairs(a, i, b, j)
        if not in_place:
            out[np.ix_(a.rows, b.rows)] = block

    def _pairs(self, a: _Group, i: Array, b: _Group, j: Array) -> Array:
        inverse = np.arange(len(i))
        if a.is_block and b.is_block and len(i):
            # On a grid most pairs of blocks repeat along the parallel.
            shift = wrap(b.sites.boxes[j, 0] - a.sites.boxes[i, 0])
            keys = np.column_stack([_shape(a.sites)[i], _shape(b.sites)[j], shift])
            _, first, inverse = np.unique(
                np.round(keys, 11), axis=0, return_index=True, return_inverse=True
            )
            i, j = i[first], j[first]
        out, place = np.zeros(len(i)), np.arange(len(i))
        if len(i):
            self._add(out, np.stack([i, j, np.ones_like(i), place], axis=1), a.terms, b.terms)
        return np.asarray(out[inverse.ravel()])

    def _add(self, out: Array, jobs: Array, a: list[Term], b: list[Term]) -> None:
        for pair in itertools.product(a, b):
            self._model._add(out, jobs, *pair)


def _shape(sites: Sites) -> Array:
    west, east, south, north = sites.boxes.T
    azimuth = 0 * west if sites.azimuth is None else np.nan_to_num(sites.azimuth)
    return np.stack([east - west, south, north, sites.height, azimuth, sites.lat], axis=1)


def covariance_matrix(model: Kernel, a: Functionals, b: Functionals) -> Array:
    return Expansion(model, a).against(Expansion(model, b))
