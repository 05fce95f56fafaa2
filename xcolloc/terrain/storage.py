"""A terrain model as variables of a netCDF file, so that a saved solution needs no other file."""

from typing import Any

import numpy as np
import xarray as xr

from xcolloc.geometry import Box
from xcolloc.terrain.height_grid import HeightGrid
from xcolloc.terrain.model import Terrain

_PLACE = "west", "south", "lon_step", "lat_step"
_PARTS = "parts"
_GRID, _SMOOTH = "terrain_heights_", "terrain_smooth"


def terrain_variables(terrain: Terrain) -> dict[str, xr.Variable]:
    grids = {f"{_GRID}{k}": grid for k, grid in enumerate(terrain._grids)}
    if isinstance(terrain._smooth, HeightGrid):
        grids[_SMOOTH] = terrain._smooth
    return {
        name: xr.Variable(
            (f"{name}_row", f"{name}_column"),
            grid.heights,
            {key: getattr(grid, key) for key in _PLACE}
            | ({_PARTS: np.ravel(grid.parts)} if grid.parts else {}),
            {"zlib": True},
        )
        for name, grid in grids.items()
    }


def stored_terrain(ds: xr.Dataset, description: dict[str, Any]) -> Terrain | None:
    """`description` is that of the terrain's carrier."""

    def grid(name: str) -> HeightGrid:
        place = {key: float(ds[name].attrs[key]) for key in _PLACE}
        edges = np.reshape(ds[name].attrs.get(_PARTS, []), (-1, 4)).tolist()
        parts = tuple(Box(*each) for each in edges)
        return HeightGrid(**place, heights=np.ascontiguousarray(ds[name].values), parts=parts)

    count = sum(str(name).startswith(_GRID) for name in ds.data_vars)
    if not count:
        return None
    radius, on_ground = description["radius"], description["on_ground"]
    return Terrain(
        [grid(f"{_GRID}{k}") for k in range(count)],
        density=description["density"],
        water_density=description["water_density"],
        smooth=grid(_SMOOTH) if _SMOOTH in ds else description["smooth"],
        radius="auto" if isinstance(radius, str) else radius,
        on_ground="auto" if on_ground == "auto" else on_ground == "True",
    )
