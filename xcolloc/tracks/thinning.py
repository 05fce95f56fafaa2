"""One robust mean for each cell."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from xcolloc.covariance.noise import variances_of_sums
from xcolloc.data.conventions.metadata import global_attrs, with_format
from xcolloc.data.conventions.reduction import DESCRIBED, with_row_marks
from xcolloc.data.conventions.variables import require_one_slice
from xcolloc.data.observed.observations import Observations, label_codes, nothing_usable
from xcolloc.data.observed.reading import Input
from xcolloc.data.observed.write_back import point_dataset
from xcolloc.errors import CollocError, positive, warn
from xcolloc.geometry import (
    METRES_PER_DEGREE,
    RADIUS,
    Array,
    Sites,
    azimuth_of,
    cell_numbers,
    cell_row,
    heading_vectors,
    lon_lat,
    wrap,
)
from xcolloc.quantities import Functionals
from xcolloc.support.threads import batches
from xcolloc.tracks.cell_roughness import mean_less_centre

_OUTLIER = 4.0
# Times the median distance from a cell's median. The field's own scatter has long tails.
_USUAL = 2.5
_SECTOR = 10.0
# Metres. Heights are kept apart in layers about as thick as a cell is wide, within these bounds.
_LAYER = 200.0, 2_000.0
# In units of the noise. Noise alone gives ten rows or more a level of 0.32 at most.
_LEVELS_MATTER = 0.8
_ROWS_A_BAND = 1_000_000

_NEIGHBOURS = 12
# Student's t with nine degrees of freedom passes this once in 300,000.
_SPIKE = 10.0
# In cells. Neighbours farther off than this say nothing about a value.
_FARTHEST = 8


def thin(ds: xr.Dataset, *, spacing: float, by_arc: bool = False) -> xr.Dataset:
    """Replace the observations in each cell by their robust mean, at their mean position.

    Values more than four robust standard deviations from their cell's median are left out. So is a
    cell of one or two rows that is a lone spike among the cells around it. The others are weighted
    by their noise. The noise of a mean also allows for the field's roughness within the cell.

    Rows that share noise are averaged only with rows of their own group, so that the result can say
    which noise it shares. Dask-backed data are read chunk by chunk, and only the result is loaded.

    Parameters
    ----------
    spacing : float
        The side of a cell, in degrees of arc.
    by_arc : bool, default False
        Keep arcs apart, and keep ``arc`` and ``time``. Use it before `ArcBias` or the methods for
        arcs.

    Returns
    -------
    Dataset
        Points with the observed variables, their noise, and ``count``, the rows in each mean. The
        attribute ``observations_rejected`` counts the outliers.

    Examples
    --------
    >>> import xcolloc as xc
    >>> ds = xc.points([10.1, 10.2, 12.0], [0.1, 0.1, 0.1]).assign(g=("point", [1.0, 3.0, 4.0]))
    >>> ds.colloc.declare("g", quantity="gravity_anomaly", noise=1).colloc.thin(spacing=1).g.values
    array([2., 4.])
    """
    if not 1e-6 <= positive("spacing", spacing) <= 90:
        raise CollocError(f"spacing is {spacing}; give degrees of arc, from 1e-6 to 90.")
    require_one_slice(ds, "thin")
    data = Input(ds)
    if by_arc:
        data.require_arcs("by_arc")
    by_arc = by_arc or any(
        s.correlation_length or (s.shared_noise and s.shared_noise.by == "arc")
        for s in data.sources
    )
    runner = data.runner()
    # Cells never straddle a band, so the result does not depend on the chunks.
    bands = -(-data.row_count // _ROWS_A_BAND)
    splits = runner.map(
        "split", _by_band, [(piece, spacing, bands) for piece in data.pieces(runner)]
    )
    parts = [
        runner.map("part", list.__getitem__, [(s, band) for s in splits]) for band in range(bands)
    ]
    means = runner.compute(
        runner.map("thin", _cell_means, [(part, spacing, by_arc) for part in parts])
    )
    thinned = Observations.join(means)
    if not len(thinned):
        raise nothing_usable()
    thinned = thinned[np.lexsort([thinned.columns["row"], thinned.columns["source"]])]
    given = int(thinned.columns["given"].sum())
    thinned = thinned[~lone_spikes(thinned, thinned.columns["is_confirmed"], spacing)]
    rejected = given - int(thinned.columns["count"].sum())
    # Variables that were observed together, as the two deflections are, share their rows again.
    sites, columns = thinned.sites, thinned.columns
    keys = [
        columns["row"],
        sites.lon,
        sites.lat,
        sites.height,
        columns["count"],
        _rank_in_cell(thinned),
    ]
    _, firsts, places = np.unique(
        np.column_stack(keys), axis=0, return_index=True, return_inverse=True
    )
    result = point_dataset(thinned, ds, places=places.ravel())
    attrs = {"long_name": "rows in the mean", "units": "1"}
    result["count"] = "point", columns["count"][firsts].astype(np.int32), attrs
    scalar_coords = [kind.coordinate for kind in DESCRIBED if kind.coordinate in ds.variables]
    result = result.assign_coords({name: ds.variables[name] for name in scalar_coords})
    counts = data.counts()
    if "observations_used" in counts:
        counts["observations_used"] -= rejected
        counts["observations_left_out"] += rejected
    about = global_attrs(
        "thin", ds.attrs, spacing=spacing, observations_rejected=rejected, **counts
    )
    return with_format(with_row_marks(result).assign_attrs(ds.attrs | about))


def _rank_in_cell(thinned: Observations) -> Array:
    """Number the means of one variable in one cell, such as those of two arcs."""
    cells = thinned.columns["row"] + (thinned.columns["row"].max() + 1) * thinned.columns[
        "source"
    ].astype(np.int64)
    return np.asarray(np.arange(len(cells)) - np.searchsorted(cells, cells))


def _by_band(piece: Observations, spacing: float, bands: int) -> list[Observations]:
    band = cell_row(piece.sites.lat, spacing) % bands
    return [piece[band == number] for number in range(bands)]


def _cell_keys(
    observations: Observations, spacing: float, by_arc: bool
) -> tuple[Array, list[Array]]:
    sites = observations.sites
    cell = cell_numbers(sites.lon, sites.lat, spacing)
    layer = np.clip(spacing * METRES_PER_DEGREE, *_LAYER)
    keys = [np.round(sites.height / layer), cell, observations.columns["source"]]
    if sites.azimuth is not None:
        keys.insert(0, np.nan_to_num(sites.azimuth) % 360 // _SECTOR)
    if by_arc:
        keys.insert(0, observations.arcs("by_arc")[1])
    if "group" in observations.columns:
        keys.insert(0, label_codes(observations.columns["group"])[1])
    return cell, keys


def _medians(values: Array, group: Array, starts: Array, sizes: Array) -> Array:
    ordered = values[np.lexsort([values, group])]
    return np.asarray((ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2)


def _cell_means(parts: list[Observations], spacing: float, by_arc: bool) -> Observations:
    observations = Observations.join(parts).in_order()
    if observations.sites.is_block.any():
        raise CollocError(
            "thin is for point values, and these are block means. Use them as they are."
        )
    cell, keys = _cell_keys(observations, spacing, by_arc)
    order = np.lexsort(keys)
    observations, is_first = observations[order], np.arange(len(order)) == 0
    for key in keys:
        is_first[1:] |= np.diff(key[order]) != 0
    starts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    sizes = np.diff(starts, append=len(order))
    values = observations.values
    noise = observations.noise
    offsets = np.abs(values - _medians(values, group, starts, sizes)[group])
    spread = 1.4826 * _medians(offsets, group, starts, sizes)[group]
    # A few rows may agree by chance, so a cell is allowed at least the scatter that is usual.
    for _, rows in observations.by_source():
        telling = offsets[rows][(sizes[group[rows]] > 2) & (offsets[rows] > 0)]
        spread[rows] = np.maximum(
            spread[rows], _USUAL * np.median(telling) if len(telling) > 20 else 0
        )
    kept = offsets <= _OUTLIER * np.maximum(spread, noise)
    has_exact = np.bincount(group, kept & (noise == 0), len(starts))[group] > 0
    weights = kept * np.where(has_exact, noise == 0, 1 / np.where(noise > 0, noise, 1.0) ** 2)
    weights /= np.bincount(group, weights, len(starts))[group]
    mean = sparse.csr_array(
        (weights, (group, np.arange(len(order)))), shape=(len(starts), len(order))
    )
    if "arc" in observations.columns and not by_arc:
        _check_levels_of_arcs(observations, group, kept, values - (mean @ values)[group])
    # The shared parts of an xc.Noise stay in the source, as they are.
    plain = tuple(replace(source, shared_noise=None) for source in observations.sources)
    variances = variances_of_sums(mean, replace(observations, sources=plain))
    counts = np.bincount(group, weights > 0, len(starts))
    in_doubt = np.bincount(group, offsets > _OUTLIER * noise, len(starts)) > 0
    columns: dict[str, Any] = {
        "source": observations.columns["source"][starts],
        "row": cell[order][starts],
        "count": counts,
        "given": sizes - np.bincount(group, kept & (weights == 0), len(starts)),
        "is_confirmed": (counts > 2) | ((counts == 2) & ~in_doubt),
    }
    if "group" in observations.columns:
        columns["group"] = observations.columns["group"][starts]
    if by_arc:
        columns["arc"] = observations.columns["arc"][starts]
        if "time" in observations.columns:
            columns["time"] = mean @ observations.columns["time"]
    functionals = Functionals(
        observations.functionals.codes[starts], _mean_sites(observations.sites, mean, starts)
    )
    variances += mean_less_centre(observations, mean, functionals.sites, np.radians(spacing))
    return Observations(
        functionals, mean @ values, np.sqrt(variances), columns, observations.sources
    )


def _check_levels_of_arcs(
    observations: Observations, cells: Array, kept: Array, left: Array
) -> None:
    """Warn if the arcs differ in level. `left` is each row less its cell's mean."""
    arcs, noise = observations.arcs("thin")[1], observations.noise
    is_mixed = np.bincount(cells, arcs != arcs[np.searchsorted(cells, cells)])[cells] > 0
    rows = np.flatnonzero(kept & is_mixed & (arcs >= 0) & (noise > 0))
    counts = np.bincount(arcs[rows])
    levels = np.bincount(arcs[rows], left[rows] / noise[rows])[counts >= 10] / counts[counts >= 10]
    if len(levels) >= 4 and np.mean(levels**2) > _LEVELS_MATTER**2:
        warn(
            "The arcs lie at levels that differ by as much as the noise, as sea level does between "
            "cycles, and means across them draw the tracks on a map. Thin with by_arc=True and "
            "declare noise=xc.Noise(..., offset=...), or leave it all to ds.colloc.estimate."
        )


def _mean_sites(sites: Sites, mean: Any, starts: Array) -> Sites:
    lon, lat = lon_lat(mean @ sites.vectors)
    lon = wrap(lon, sites.lon[starts])
    azimuth = baseline = None
    if sites.azimuth is not None:
        azimuth = azimuth_of(lon, lat, mean @ heading_vectors(sites.lon, sites.lat, sites.azimuth))
    if sites.baseline is not None:
        baseline = mean @ sites.baseline
    return Sites(lon, lat, mean @ sites.height, azimuth, None, baseline)


def lone_spikes(observations: Observations, is_confirmed: Array, spacing: float) -> Array:
    """Mark rows far off the plane through their neighbours, in units of the neighbours' scatter.

    A real peak lifts its neighbours too, or is seen again by another pass, and so widens the
    scatter. Slopes depend on their direction, and are not tested.
    """
    is_spike = np.zeros(len(observations), dtype=bool)
    for source, rows in observations.by_source():
        if len(rows) <= _NEIGHBOURS or source.quantity.needs_azimuth:
            continue
        variable = observations[rows]
        places = variable.sites.vectors * (1 + variable.sites.height / RADIUS)[:, None]
        tree, doubtful = KDTree(places), np.flatnonzero(~is_confirmed[rows])
        for some in (doubtful[part] for part in batches(len(doubtful), 50_000)):
            distances, near = tree.query(places[some], _NEIGHBOURS + 1)
            # The row itself is not always first, if another lies at the same place.
            near = np.take_along_axis(near, np.argsort(near == some[:, None], kind="stable"), 1)
            is_close = distances[:, 2] * RADIUS < _FARTHEST * spacing * METRES_PER_DEGREE
            is_spike[rows[some]] = is_close & _stand_out(variable, some, near[:, :-1])
    return is_spike


def _stand_out(observations: Observations, rows: Array, near: Array) -> Array:
    sites, values, noise = observations.sites, observations.values, observations.total_noise
    axes = heading_vectors(sites.lon[rows, None], sites.lat[rows, None], np.array([0.0, 90.0]))
    offsets = np.einsum("rnk,rak->rna", sites.vectors[near] - sites.vectors[rows, None], axes)
    # Gravity on land follows the height, so a summit is no spike.
    rise = (sites.height[near] - sites.height[rows, None])[..., None]
    columns = [np.ones_like(rise)] + [
        column / (np.abs(column).max(axis=(1, 2), keepdims=True) + 1e-12)
        for column in (offsets, rise)
    ]
    design = np.concatenate(columns, axis=2)
    inverse = np.linalg.inv(design.transpose(0, 2, 1) @ design + np.diag([0, 1e-3, 1e-3, 1e-3]))
    plane = np.einsum("rab,rnb,rn->ra", inverse, design, values[near])
    left = values[near] - np.einsum("rna,ra->rn", design, plane)
    scatter = np.sqrt((left**2).sum(axis=1) / (_NEIGHBOURS - 3) * (1 + inverse[:, 0, 0]))
    # Among neighbours that are all alike, and with no noise declared, there is no measure.
    measure = np.maximum(scatter, noise[rows])
    is_measured = measure > 1e-6 * np.abs(values[rows])
    return np.asarray(is_measured & (np.abs(values[rows] - plane[:, 0]) > _SPIKE * measure))
