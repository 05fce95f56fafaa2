"""Gravity anomalies from geoid heights by the inverse Stokes formula (Rummel 1978)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations
from xcolloc.data.results.assembly import Columns
from xcolloc.data.results.request import Request
from xcolloc.data.results.target import Chunks
from xcolloc.ellipsoids import normal_gravity
from xcolloc.errors import CollocError, one_of, positive
from xcolloc.estimators.stokes.rings import SECTOR_START, add_ring_weights
from xcolloc.geometry import RADIUS, Array, Sites, block_sides, chord, heading_vectors
from xcolloc.pipeline.job import USED, Job
from xcolloc.pipeline.weighted_sum import WeightedSum
from xcolloc.quantities import ANOMALY, GEOID
from xcolloc.reference.field import ReferenceField
from xcolloc.support.progress import Progress
from xcolloc.terrain.model import Terrain

_MOST_RINGS = 500
_FAR_NOISIER = 10.0


def inverse_stokes(
    ds: xr.Dataset,
    at: xr.Dataset,
    *,
    covariance: Model | None = None,
    ring_width: float = 0.5,
    inner_cap: float = 0.1,
    outer_cap: float = 10,
    spline: Literal["stable", "natural"] = "stable",
    reference: ReferenceField | None = None,
    terrain: Terrain | None = None,
    errors: bool = True,
    chunks: Chunks = None,
    progress: Progress = "auto",
) -> xr.Dataset:
    """Compute gravity anomalies at sea level from geoid heights, by inverting Stokes' formula.

    Heights are averaged in four sectors of each ring around the target, and a cubic spline through
    the ring means is integrated (Rummel 1978). Heights count by their noise, and not at all where
    that is over ten times the median. From noisy tracks ask for blocks, since point values amplify
    the noise.

    Parameters
    ----------
    at : Dataset
        Where to estimate: `points`, a `grid`, `blocks`, or any Dataset with positions.
    covariance : covariance model, optional
        It gives only the errors. By default one is fitted to the observations.
    ring_width : float, default 0.5
        In degrees. It sets the resolution, and should be a tenth of the shortest wavelength; yet
        the first ring should hold twenty heights.
    inner_cap : float, default 0.1
        In degrees. The heights within it give the geoid at the target.
    outer_cap : float, default 10
        In degrees. Beyond it the residual geoid is taken as zero.
    spline : {"stable", "natural"}, default "stable"
        "natural" is the paper's, whose integral diverges at the target and so leaves out the inner
        cap.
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
        ``gravity_anomaly`` and its ``_error`` in mGal, and ``observation_count``.

    Examples
    --------
    >>> import xcolloc as xc
    >>> tracks = xc.open_sample()
    >>> given = {"covariance": xc.TscherningRapp(), "reference": xc.ReferenceField.builtin(20)}
    >>> at = xc.points(293, 33)
    >>> tracks.colloc.inverse_stokes(at, outer_cap=3, **given).gravity_anomaly.units
    'mGal'
    """
    one_of("spline", spline, ("stable", "natural"))
    rings = _Rings(
        positive("ring_width", ring_width),
        positive("inner_cap", inner_cap),
        positive("outer_cap", outer_cap),
        spline == "stable",
    )
    if not max(inner_cap, outer_cap / _MOST_RINGS) <= ring_width <= outer_cap <= 180:
        raise CollocError(
            f"Give inner_cap ≤ ring_width ≤ outer_cap ≤ 180, in degrees, and at most {_MOST_RINGS} "
            "rings."
        )
    request = Request(ANOMALY.name, at, errors, chunks)
    job = Job(ds, request, reference, progress, terrain=terrain, only=[GEOID])
    job.target.require_surface("inverse_stokes")
    model = job.runner.share("model", job.model_for_errors(covariance))
    pieces = job.whole(_prepare, rings, model, size=1_000)
    settings = {
        "ring_width": ring_width,
        "inner_cap": inner_cap,
        "outer_cap": outer_cap,
        "spline": spline,
    }
    return job.result("inverse Stokes formula", pieces, [USED], **settings)


@dataclass(frozen=True)
class _Rings:
    width: float
    inner: float
    outer: float
    stable: bool


def _prepare(observations: Observations, rings: _Rings, model: Model | None) -> WeightedSum:
    noise = observations.noise
    usual = float(np.median(noise))
    # A sector's only height has its whole say, so far noisier ones are left out.
    kept = observations[noise <= _FAR_NOISIER * usual] if usual else observations
    trust = (
        1 / np.maximum(kept.noise / usual, 1 / _FAR_NOISIER) ** 2 if usual else np.ones(len(kept))
    )
    return WeightedSum(
        kept, ANOMALY, _Weights(KDTree(kept.sites.vectors), trust, rings), model, 250
    )


@dataclass(frozen=True, eq=False)
class _Weights:
    tree: KDTree
    trust: Array
    rings: _Rings

    def __call__(self, sites: Sites) -> tuple[sparse.csr_array, Columns]:
        rings, vectors = self.rings, sites.vectors
        sizes = np.maximum(*block_sides(sites.boxes))
        middle = vectors[len(vectors) // 2]
        reach = (
            np.linalg.norm(vectors - middle, axis=1).max() + chord(rings.outer + sizes.max()) + 1e-9
        )
        near = np.array(
            self.tree.query_ball_point(middle, reach, return_sorted=True), dtype=np.int64
        )
        data, trust = self.tree.data[near], self.trust[near]
        width, inner, outer = np.radians([rings.width, rings.inner, rings.outer])
        gains = 1e5 * normal_gravity(sites.lat, sites.height) / RADIUS
        # Nodes lie closer than the inner cap is wide, so that all heights in a block count alike.
        counts = np.where(sizes > 0, np.clip(np.ceil(sizes / rings.inner), 3, 32), 1).astype(int)
        columns, entries = [], []
        for k, count in enumerate(counts):
            nodes, shares = sites[k : k + 1].area_nodes(count, count)
            headings = [
                heading_vectors(nodes.lon, nodes.lat, turn + SECTOR_START) for turn in (0, 90)
            ]
            row = np.zeros(len(near))
            for frame, share in zip(
                np.stack([nodes.vectors, *headings], axis=1), shares[0] * gains[k], strict=True
            ):
                add_ring_weights(row, share, frame, data, trust, width, inner, outer, rings.stable)
            used = np.flatnonzero(row)
            columns.append(near[used])
            entries.append(row[used])
        pointers = np.cumsum([0, *map(len, columns)])
        weights = sparse.csr_array(
            (np.concatenate(entries), np.concatenate(columns), pointers),
            shape=(len(sites), self.tree.n),
        )
        return weights, {}
