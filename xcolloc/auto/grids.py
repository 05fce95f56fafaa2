"""Published grids among the observations: someone's estimate, smoothed and with smooth errors."""

import numpy as np
import xarray as xr

from xcolloc.auto.priors import priors_of
from xcolloc.auto.steps.filters import filter_step, take_as_grid
from xcolloc.auto.steps.observations import splitting_step
from xcolloc.auto.work import Draft
from xcolloc.data.observed.lattices import FEWEST_NODES, is_a_node
from xcolloc.data.observed.observations import Observations, Source
from xcolloc.data.observed.reading import Input
from xcolloc.data.places.positions import is_block_mean
from xcolloc.filters import USUAL_SHARPNESS
from xcolloc.fitting.families.base import Unknown
from xcolloc.fitting.families.noise import SharedParts
from xcolloc.geometry import Array
from xcolloc.pipeline.step import step
from xcolloc.tracks.lines import FEWEST_ROWS, Lines, has_white_noise
from xcolloc.tracks.measured_filter import measured_filter

# The filter is measured on so many nodes a side.
_WINDOW = 200
# In steps of the grid: its shortest wave.
_FINEST = 2.0
# Nodes that scatter by under this share of their declared errors do not have those as white noise.
_FAR_SMOOTHER = 0.25
# Metres. Assumed: no published grid is finer, and a wider lattice of stations has heights.
_FINEST_GRID, _WIDEST_LATTICE = 20.0, 500.0


def find_grids(draft: Draft) -> None:
    """Give the nodes of a grid a variable of their own, and declare it as a grid.

    Nodes that are all the data may as well be stations, and nothing could show their errors.
    """
    sources = Input(draft.work.ds).sources
    for source in sources:
        ds, name = draft.work.ds, source.name
        if source.platform or not source.quantity.radial_power:
            continue
        if not (grids := _grids_in(ds, source)):
            continue
        is_node = np.any(grids, axis=0)
        is_all = bool(np.all(is_node | ds[name].isnull().values))
        is_alone = is_all and len({ds[s.name].notnull().values.tobytes() for s in sources}) == 1
        if is_alone and len(grids) == 1 and not _says_it_is_a_grid(ds, source):
            continue
        names = [f"{name}_grid" + f"_{k + 1}" * bool(k) for k in range(len(grids))]
        names[-1] = name if is_all else names[-1]
        for new_name, nodes in zip(names, grids, strict=True):
            if new_name != name:
                draft.take(
                    splitting_step(draft.work.ds, name, new_name, nodes, "the nodes of a grid")
                )
        for name in names:
            reason = f"platform of {name}: a grid, with a resolution and smooth errors of its own"
            draft.take(step(take_as_grid, reason, variable=name))


def _grids_in(ds: xr.Dataset, source: Source) -> list[Array]:
    """Mark the nodes of each grid among the variable's rows."""
    values = ds[source.name]
    if values.ndim > 1:
        return [] if is_block_mean(values.variable) else [np.ones(values.shape, dtype=bool)]
    left, grids = _in_stored_order(ds, source), []
    while not left.sites.is_block.any() and (is_node := is_a_node(left.sites.vectors)).any():
        # A node that comes again belongs to the next grid.
        firsts = np.unique(np.round(left.sites.vectors, 9)[is_node], axis=0, return_index=True)[1]
        if is_node.sum() - len(firsts) >= FEWEST_NODES:
            is_node[np.delete(np.flatnonzero(is_node), firsts)] = False
        if source.is_estimate or source.resolution or not _are_stations(ds, left[is_node]):
            grids.append(np.isin(np.arange(values.size), left.columns["row"][is_node]))
        left = left[~is_node]
    return grids


def _are_stations(ds: xr.Dataset, nodes: Observations) -> bool:
    """Tell a survey on a lattice. Its readings scatter from node to node, and it has heights.

    A few other rows beside such nodes are its base and its infill.
    """
    lines = Lines.from_labels(nodes, np.zeros(len(nodes)))
    other_rows = sum(int(ds[source.name].count()) for source in Input(ds).sources) - len(nodes)
    may_be_pegged = lines.step < _WIDEST_LATTICE or nodes.sites.height.any()
    is_nearly_all = nodes.sites.height.any() and other_rows < FEWEST_ROWS
    return bool(
        lines.step < _FINEST_GRID or is_nearly_all or (may_be_pegged and has_white_noise(lines))
    )


def _says_it_is_a_grid(ds: xr.Dataset, source: Source) -> bool:
    """Tell by what is declared. Errors that are no white noise of the nodes must be smooth."""
    if source.is_estimate or source.resolution:
        return True
    if not source.has_noise or source.shared_noise:
        return False
    rows, lines = _middle_of(ds, source)
    declared = float(np.median(rows.noise))
    return bool(lines.values) and lines.scatter(1, order=6) < _FAR_SMOOTHER * declared


def _middle_of(ds: xr.Dataset, source: Source) -> tuple[Observations, Lines]:
    values = ds[source.name]
    if values.ndim > 1:
        middles = {dim: max((size - _WINDOW) // 2, 0) for dim, size in values.sizes.items()}
        ds = ds.isel({dim: slice(first, first + _WINDOW) for dim, first in middles.items()})
    rows = _in_stored_order(ds, source)
    return rows, Lines.from_labels(rows, np.zeros(len(rows)))


def _in_stored_order(ds: xr.Dataset, source: Source) -> Observations:
    rows = Input(ds, [source.name]).load(keep_all=True)
    rows = rows[np.isfinite(rows.values) & rows.sites.is_placed]
    return rows[np.argsort(rows.columns["row"])]


def noise_of_a_grid(draft: Draft, source: Source) -> SharedParts:
    """Measure a grid's filter and thin it to that. Return the smooth errors to be fitted."""
    rows, lines = _middle_of(draft.work.ds, source)
    # Where no filter shows, the nodes hold all the waves that they can.
    resolution = source.resolution or _FINEST * lines.step
    measured = None if source.resolution else measured_filter(lines.values, source.quantity)
    if measured and measured.is_clear:
        # The grid's filter has one shape, and must not weaken waves that a sharper one left whole.
        sharper = 1 / max(measured.sharpness, USUAL_SHARPNESS)
        resolution = measured.rows * lines.step * 0.15 ** (1 / USUAL_SHARPNESS - sharper)
    draft.take(filter_step(source, resolution, USUAL_SHARPNESS, lines.step))
    prior = priors_of("grid", source.quantity).correlated
    if source.has_noise:
        usual = float(np.median(rows.noise)) or 1e-9
        prior = Unknown(usual, 1.0, usual / (2 if source.is_estimate else 100), 100 * usual)
    length = max(resolution / 4, lines.step)
    return SharedParts(
        None,
        Unknown(length, 1.0, length / 2, 1e6),
        prior and prior.squared(),
        is_filter_unsure=source.resolution is None,
    )
