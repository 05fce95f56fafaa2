"""Targets whose values the data cannot vouch for."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xcolloc.data.observed.observations import Observations, nothing_usable
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.assembly import Columns, Output
from xcolloc.data.results.request import Request
from xcolloc.geometry import Array, Sites, block_sides, cell_numbers, chord
from xcolloc.pipeline.job import in_patches
from xcolloc.reference.land import is_land
from xcolloc.support.progress import Progress
from xcolloc.support.runner import runner_for

ON_LAND = Output.count("on_land", "1 on land, where data from the sea say little")
FAR = Output.count("far_from_data", "1 where the value is little more than the reference field's")
_PATCH = 2**18


def occupied_places(data: Input, spacing: float, progress: Progress) -> Sites:
    """Pick the site of one usable observation in each cell that has any."""
    runner = runner_for(data.is_lazy, progress)
    calls = [(piece, spacing) for piece in data.pieces(runner)]
    places = _one_a_cell(Sites.join(runner.compute(runner.map("places", _places, calls))), spacing)
    if not len(places):
        raise nothing_usable()
    return places


def _places(piece: Observations, spacing: float) -> Sites:
    return _one_a_cell(Sites(piece.sites.lon, piece.sites.lat, piece.sites.height), spacing)


def _one_a_cell(sites: Sites, spacing: float) -> Sites:
    """Keep one site of each cell, the same whatever the order of the rows or their chunks."""
    if not len(sites):
        return sites
    order = np.lexsort([sites.lon % 360, sites.lat])
    firsts = np.unique(cell_numbers(sites.lon, sites.lat, spacing)[order], return_index=True)[1]
    return sites[order[firsts]]


@dataclass(frozen=True, eq=False)
class _Flags:
    places: Array
    distance: float

    def __call__(self, sites: Sites) -> Columns:
        reach = chord(self.distance + np.hypot(*block_sides(sites.boxes)) / 2)
        nearest = KDTree(self.places).query(sites.vectors, distance_upper_bound=reach.max())[0]
        return {ON_LAND.name: is_land(sites.lon, sites.lat), FAR.name: nearest > reach}


def flags_at(
    request: Request, places: Sites, distance: float, at_sea: bool, is_lazy: bool
) -> dict[str, xr.Variable]:
    runner, outputs = runner_for(is_lazy), [ON_LAND, FAR] if at_sea else [FAR]
    flags = runner.share("flags", _Flags(places.vectors, distance))
    arrays = request.assembled(runner, outputs, in_patches(runner, request.target, flags, _PATCH))
    variables = {
        output.name: xr.Variable(request.target.dims, arrays[output.name], dict(output.attrs))
        for output in outputs
    }
    variables[FAR.name].attrs["distance"] = distance
    return variables
