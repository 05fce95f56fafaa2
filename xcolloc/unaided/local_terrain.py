"""The part of gravity on the ground that comes from hills too small for the data to show.

With no terrain model, or a coarse one, a fit takes it for noise, or sets it aside as blunders. But
it is as real at a target as at a station, and it is largest in the mountains. So it is measured by
cross-validation, and joins the stated error.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree

from xcolloc.analysis.validation import cross_validate
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.variables import noise_factor, value_factor
from xcolloc.data.observed.observations import Source
from xcolloc.data.results.assembly import Columns, Output
from xcolloc.data.results.request import Request
from xcolloc.data.results.target import Target
from xcolloc.errors import warnings_to
from xcolloc.geometry import Array, Sites, position_hash
from xcolloc.pipeline.job import in_patches
from xcolloc.support.runner import runner_for
from xcolloc.unaided.choices import Choices

LOCAL_TERRAIN = Output(
    "local_terrain_error", {"long_name": "share of the error from local terrain", "units": "mGal"}
)
# mGal. Stations are seldom measured worse, so more scatter than this is the terrain's.
_STATION_NOISE = 1.0
_NEIGHBOURS = 8
_CLUSTERS, _CLUSTER = 12, 500
# A residual of more than so many of its errors is a blunder, and counts as only so many.
_BLUNDER = 6.0
_PATCH = 2**18


@dataclass(frozen=True, eq=False)
class _LocalTerrain:
    """Its variance is `everywhere`² + (`by_relief` · relief)², in mGal and mGal/m."""

    vectors: Array
    heights: Array
    everywhere: float
    by_relief: float = 0.0

    def relief(self, sites: Sites, skipped: int = 0) -> Array:
        """How much the nearest stations' heights differ from the site's."""
        ranks = np.arange(skipped, min(_NEIGHBOURS + skipped, len(self.heights))) + 1
        near = KDTree(self.vectors).query(sites.vectors, ranks)[1]
        return np.asarray(
            np.sqrt(np.mean((self.heights[near] - sites.height[:, None]) ** 2, axis=1))
        )

    def __call__(self, sites: Sites) -> Columns:
        return {LOCAL_TERRAIN.name: np.hypot(self.everywhere, self.by_relief * self.relief(sites))}


def with_local_terrain(
    choices: Choices,
    result: xr.Dataset,
    request: Request,
    stations: list[Source],
    sites: Sites,
    options: dict[str, Any],
) -> xr.Dataset:
    """`stations` are as they were before their noise was fitted. `options` are those of predict."""
    ds = choices.ds
    source = max(stations, key=lambda each: int(ds[each.name].count()))
    white = float(ds[error_name(source.name)].mean()) * noise_factor(
        ds, source.name, source.quantity
    )
    everywhere = 0.0 if source.has_noise else np.sqrt(max(white**2 - _STATION_NOISE**2, 0))
    local = _LocalTerrain(sites.vectors, sites.height, float(f"{everywhere:.3g}"))
    by_relief = _share_of_relief(ds, source, local, options)
    local = _LocalTerrain(local.vectors, local.heights, local.everywhere, by_relief)
    if not (local.everywhere or by_relief):
        return result
    runner = runner_for(bool(result.chunks))
    patches = in_patches(runner, request.target, runner.share("terrain", local), _PATCH)
    added = request.assembled(runner, [LOCAL_TERRAIN], patches)[LOCAL_TERRAIN.name]
    for name in (error_name(each.name) for each in request.quantities):
        result[name] = result[name].copy(data=np.hypot(result[name].data, added))
        choices.code.append(
            f"same[{name!r}] = np.hypot(same[{name!r}], result.{LOCAL_TERRAIN.name})"
        )
    choices.say(
        "errors",
        f"include local terrain, {local.everywhere:g} mGal and {100 * by_relief:.2g} mGal for each "
        "100 m of relief (cross-validated)",
    )
    return result.assign({LOCAL_TERRAIN.name: (request.target.dims, added, LOCAL_TERRAIN.attrs)})


def _share_of_relief(
    ds: xr.Dataset, source: Source, local: _LocalTerrain, options: dict[str, Any]
) -> float:
    """The one under which the leave-one-out residuals are most likely."""
    ds = _in_clusters(ds, source.name)
    with warnings_to(lambda message: None):
        checked = cross_validate(ds, by="points", progress=False, **options)
    unit, sites = value_factor(ds, source.name, source.quantity), Target(ds).sites
    residuals, errors = (
        unit * checked[f"{source.name}_{part}"].transpose(*Target(ds).dims).values.ravel()
        for part in ("residual", "residual_error")
    )
    known = np.isfinite(residuals + errors)
    if known.sum() < 30:
        return 0.0
    residuals, errors, relief = residuals[known], errors[known], local.relief(sites[known], 1)

    def cost(share: float) -> float:
        variances = errors**2 + (share * relief) ** 2
        return float(np.sum(np.log(variances) + np.minimum(residuals**2 / variances, _BLUNDER**2)))

    best = minimize_scalar(cost, bounds=(0, 0.2), options={"xatol": 1e-4})
    # In −2 log likelihood; more than one parameter gains by chance.
    return float(f"{best.x:.2g}") if cost(0.0) - best.fun > 4 else 0.0


def _in_clusters(ds: xr.Dataset, name: str) -> xr.Dataset:
    """A large survey is checked in a few places only."""
    if ds[name].size <= _CLUSTERS * _CLUSTER:
        return ds
    target = Target(ds)
    sites, is_kept = target.sites, np.zeros(target.size, dtype=bool)
    rows = np.flatnonzero(
        sites.is_placed & ds[name].notnull().transpose(*target.dims).values.ravel()
    )
    sites = sites[rows]
    centres = sites[np.argsort(position_hash(sites.lon, sites.lat))[:_CLUSTERS]]
    is_kept[rows[KDTree(sites.vectors).query(centres.vectors, min(_CLUSTER, len(rows)))[1]]] = True
    if len(target.dims) == 1:
        return ds.isel({target.dims[0]: is_kept})
    kept = ds[name].where(xr.DataArray(is_kept.reshape(target.shape), dims=target.dims))
    return ds.assign({name: kept.assign_attrs(ds[name].attrs)})
