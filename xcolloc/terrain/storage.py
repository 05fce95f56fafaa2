"""A terrain model as variables of a netCDF file, so that a saved solution needs no other file."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.geometry import Box
from xcolloc.terrain.height_grid import HeightGrid
from xcolloc.terrain.model import Terrain

_PLACE = "west", "south", "lon_step", "lat_step"
_PARTS = "parts"
_GRID, _SMOOTH, _DRY = "terrain_heights_", "terrain_smooth", "terrain_is_dry_"


def terrain_variables(terrain: Terrain) -> dict[str, xr.Variable]:
    grids = {f"{_GRID}{k}": grid for k, grid in enumerate(terrain._grids)}
    if isinstance(terrain._smooth, HeightGrid):
        grids[_SMOOTH] = terrain._smooth
    variables = {
        name: xr.Variable(
            (f"{name}_row", f"{name}_column"),
            grid.heights,
            {key: getattr(grid, key) for key in _PLACE}
            | ({_PARTS: np.ravel(grid.parts)} if grid.parts else {}),
            {"zlib": True},
        )
        for name, grid in grids.items()
    }
    for k, grid in enumerate(terrain._grids):
        if grid.is_dry is not None:
            dims = variables[f"{_GRID}{k}"].dims
            variables[f"{_DRY}{k}"] = xr.Variable(dims, grid.is_dry, encoding={"zlib": True})
    return variables


def stored_terrain(ds: xr.Dataset, description: dict[str, Any]) -> Terrain | None:
    """`description` is that of the terrain's carrier."""

    def grid(name: str) -> HeightGrid:
        west, south, lon_step, lat_step = (float(ds[name].attrs[key]) for key in _PLACE)
        edges = np.reshape(ds[name].attrs.get(_PARTS, []), (-1, 4)).tolist()
        parts = tuple(Box(*each) for each in edges)
        heights = np.ascontiguousarray(ds[name].values)
        return HeightGrid(west, south, lon_step, lat_step, heights, parts)

    count = sum(str(name).startswith(_GRID) for name in ds.data_vars)
    if not count:
        return None
    radius, on_ground = description["radius"], description["on_ground"]
    grids = [grid(f"{_GRID}{k}") for k in range(count)]
    terrain = Terrain(
        grids,
        density=description["density"],
        water_density=description["water_density"],
        smooth=grid(_SMOOTH) if _SMOOTH in ds else description["smooth"],
        radius="auto" if isinstance(radius, str) else radius,
        on_ground="auto" if on_ground == "auto" else on_ground == "True",
    )
    # What was dry then is dry now, whatever this version would find.
    dry = [ds[f"{_DRY}{k}"].values if f"{_DRY}{k}" in ds else None for k in range(count)]
    terrain._set_grids(tuple(replace(g, is_dry=d) for g, d in zip(grids, dry, strict=True)))
    return terrain
