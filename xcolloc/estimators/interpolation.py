"""The three simple predictions of section 9.4, with their true errors."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree, QhullError

from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.assembly import Columns, Output
from xcolloc.data.results.request import Request
from xcolloc.data.results.target import Chunks
from xcolloc.errors import CollocError, one_of
from xcolloc.geometry import Array, Sites, heading_vectors, lon_lat, normalised
from xcolloc.pipeline.job import USED, Job
from xcolloc.pipeline.weighted_sum import WeightedSum
from xcolloc.quantities import Quantity, quantities_named
from xcolloc.reference.field import ReferenceField
from xcolloc.support.compiled import compiled
from xcolloc.support.progress import Progress
from xcolloc.terrain.model import Terrain

OUTSIDE = Output.count(
    "extrapolated", "1 where no triangle holds the target and the nearest value stands in"
)
_BLOCK_NODES = 8


def interpolate(
    ds: xr.Dataset,
    quantity: str | list[str],
    at: xr.Dataset,
    *,
    method: Literal["triangles", "nearest", "zero"],
    covariance: Model | None = None,
    reference: ReferenceField | None = None,
    terrain: Terrain | None = None,
    errors: bool = True,
    chunks: Chunks = None,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Interpolate an observed quantity by a plain rule, as a baseline for collocation.

    The values depend on no covariance model. The model gives their errors, by the formula for any
    linear estimator (Hofmann-Wellenhof and Moritz 2006, eq. 9-52). Repeated positions are averaged.

    Parameters
    ----------
    quantity : str or list of str
        The quantities to interpolate, which must be among those observed.
    at : Dataset
        Where to estimate: `points`, a `grid`, `blocks`, or any Dataset with positions.
    method : {"triangles", "nearest", "zero"}
        Planes through the corners of Delaunay triangles on the sphere, the nearest observation, or
        the reference field alone.
    covariance : covariance model, optional
        It gives only the errors. By default one is fitted to the observations.
    reference : ReferenceField, optional
        A global field to remove from the observations and restore to the result.
    terrain : Terrain, optional
        A terrain model whose short waves are removed and restored.
    errors : bool, default True
        False skips the errors, which are most of the work on a large target.
    chunks : "auto" or dict, optional
        Chunk lengths along the target's dimensions, for a lazy result.
    progress : bool or "auto", default "auto"
        Whether to show progress bars; "auto" does on a terminal or in a notebook.

    Returns
    -------
    Dataset
        Each quantity and its ``_error``. Outside the triangles the nearest observation stands in,
        and ``extrapolated`` is 1.

    Examples
    --------
    >>> import xcolloc as xc
    >>> model, region = xc.TscherningRapp(s=0.99).above(90), (10, 11, 45, 46)
    >>> stations = xc.simulate(model, xc.grid(region, 0.1), "gravity_anomaly", noise=1)
    >>> at, options = xc.points(10.55, 45.55), {"method": "triangles", "covariance": model}
    >>> stations.colloc.interpolate("gravity_anomaly", at, **options).extrapolated.item()
    0
    """
    one_of("method", method, ("triangles", "nearest", "zero"))
    wanted = quantities_named(quantity)
    only = None if method == "zero" else wanted
    request = Request(quantity, at, errors, chunks)
    job = Job(ds, request, reference, progress, terrain=terrain, only=only)
    for observed in only or ():
        Input(ds, [observed])
        if observed.needs_azimuth:
            raise CollocError("Slopes in different directions cannot be interpolated; use predict.")
    model = job.runner.share("model", job.model_for_errors(covariance))
    pieces = job.whole(_prepare, job.quantities, method, model, size=20_000)
    more = [USED, OUTSIDE] if method == "triangles" else [USED]
    return job.result("interpolation", pieces, more, interpolation=method)


def _prepare(
    observations: Observations, quantities: tuple[Quantity, ...], method: str, model: Model | None
) -> Callable[[Sites], Columns]:
    sums = []
    for quantity in quantities:
        rows = observations[observations.functionals.codes == quantity.code]
        if method != "zero" and not len(rows):
            raise CollocError(f"Every observation of {quantity.name} has a NaN. Check the masks.")
        sums.append(WeightedSum(rows, quantity, _Network(rows.sites, method), model, 200))
    return functools.partial(_evaluate, sums)


def _evaluate(sums: list[WeightedSum], sites: Sites) -> Columns:
    columns: Columns = {}
    outside = np.zeros(len(sites), dtype=bool)
    for weighted_sum in sums:
        columns |= weighted_sum(sites)
        outside |= columns.get(OUTSIDE.name, False)
    return columns | {OUTSIDE.name: outside}


class _Network:
    """The distinct positions of the observations, and for "triangles" their triangulation."""

    def __init__(self, sites: Sites, method: str) -> None:
        self._method, self._count = method, len(sites)
        if method == "zero":
            return
        _, first, place = np.unique(
            np.round(sites.vectors, 10) + 0.0, axis=0, return_index=True, return_inverse=True
        )
        place = place.ravel()
        self._means = sparse.csr_array(
            (1 / np.bincount(place)[place], (place, np.arange(len(place))))
        )
        self._tree = KDTree(sites.vectors[first])
        if method == "triangles":
            self._corners, self._neighbours = _triangulation(self._tree.data)
            self._starts = np.zeros(len(first), dtype=np.int64)
            self._starts[self._corners] = np.arange(len(self._corners))[:, None]

    def __call__(self, sites: Sites) -> tuple[Any, Columns]:
        if self._method == "zero":
            return sparse.csr_array((len(sites), self._count)), {}
        count = _BLOCK_NODES if sites.is_block.any() else 1
        nodes, weights = sites.area_nodes(count, count)
        corners, shares, outside = self._locate(nodes.vectors)
        if count > 1:
            # A block is flagged by its centre, which is none of its nodes.
            outside = self._locate(sites.vectors)[2]
        rows = np.repeat(np.arange(len(sites)), count**2 * corners.shape[1])
        entries = (shares * weights.reshape(-1, 1)).ravel(), (rows, corners.ravel())
        matrix = sparse.csr_array(entries, shape=(len(sites), self._tree.n))
        return matrix @ self._means, {OUTSIDE.name: outside}

    def _locate(self, vectors: Array) -> tuple[Array, Array, Array]:
        nearest = self._tree.query(vectors)[1]
        if self._method == "nearest":
            return nearest[:, None], np.ones((len(vectors), 1)), np.zeros(len(vectors), dtype=bool)
        triangles, shares = _walk(
            vectors, self._starts[nearest], self._tree.data, self._corners, self._neighbours
        )
        outside = triangles < 0
        corners = np.where(outside[:, None], nearest[:, None], self._corners[triangles])
        return corners, np.where(outside[:, None], 1 / 3, shares), outside


def _triangulation(vectors: Array) -> tuple[Array, Array]:
    """Return each triangle's corners and its neighbours opposite them, −1 at the data's edge.

    Delaunay triangles on a sphere are the outward faces of the convex hull. The points are first
    spread out by a conformal map, which keeps circles, so that a small survey is not flat to
    within round-off.
    """
    middle = normalised(vectors.mean(axis=0))
    stretched = vectors
    if np.min(vectors @ middle) > 0.5:
        frame = heading_vectors(*lon_lat(middle), np.array([0.0, 90.0]))
        plane = vectors @ frame.T / (1 + vectors @ middle)[:, None]
        plane *= 0.5 / max(np.linalg.norm(plane, axis=1).max(), 1e-300)
        squared = (plane**2).sum(axis=1, keepdims=True)
        stretched = np.hstack([2 * plane, 1 - squared]) / (1 + squared)
    try:
        hull = ConvexHull(np.vstack([stretched, np.zeros(3)]))
    except QhullError as error:
        raise CollocError(
            'Triangles need three positions that are not on one line; use method="nearest".'
        ) from error
    is_real = (hull.simplices < len(vectors)).all(axis=1)
    numbers = np.where(is_real, np.cumsum(is_real) - 1, -1)
    return hull.simplices[is_real].astype(np.int64), numbers[hull.neighbors[is_real]]


@compiled
def _walk(
    targets: Array, starts: Array, vectors: Array, corners: Array, neighbours: Array
) -> tuple[Array, Array]:
    """Find each target's triangle and barycentric shares, by crossing the sides it lies beyond."""
    triangles, shares = np.full(len(targets), -1), np.zeros((len(targets), 3))
    for k in range(len(targets)):
        triangle, p = starts[k], targets[k]
        for _ in range(len(corners) + 1):
            for corner in range(3):
                a = vectors[corners[triangle, (corner + 1) % 3]] - p
                b = vectors[corners[triangle, (corner + 2) % 3]] - p
                shares[k, corner] = np.sum(p * np.cross(a, b))
            first = vectors[corners[triangle, 0]]
            sides = np.cross(
                vectors[corners[triangle, 1]] - first, vectors[corners[triangle, 2]] - first
            )
            shares[k] *= np.sign(np.sum(first * sides))
            worst, total = np.argmin(shares[k]), shares[k].sum()
            if total > 0 and shares[k, worst] >= -1e-9 * total:
                triangles[k] = triangle
                shares[k] /= total
                break
            triangle = neighbours[triangle, worst]
            if triangle < 0:
                break
    return triangles, shares
