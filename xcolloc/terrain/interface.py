"""What other folders may ask of a terrain model, beyond its public methods."""

import copy
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

from xcolloc.data.conventions.metadata import HARMONIC_DEPTH
from xcolloc.data.conventions.reduction import Reduction
from xcolloc.errors import warn
from xcolloc.geometry import Array, Sites
from xcolloc.terrain.assembly import sources_of
from xcolloc.terrain.ground import Ground
from xcolloc.terrain.model import Terrain
from xcolloc.terrain.plate import depth_of_water
from xcolloc.terrain.tiles import Tile

# Files of no more cells are read whole, which takes a second or two.
_FEW_CELLS = 30_000_000


def terrain_reduction(terrain: Terrain, field_resolution: float | None) -> Reduction:
    """The residual terrain beside a reference field of that resolution in degrees, or none."""
    return terrain._reduction(field_resolution)


def terrain_as_described(terrain: Terrain, about: Mapping[Any, Any]) -> Terrain:
    """As the release that wrote the description read it, and with its harmonic correction."""
    terrain = _with_checksum(terrain, about.get("checksum"), _resolution(about))
    if HARMONIC_DEPTH in about:
        return terrain
    stepped = copy.copy(terrain)
    stepped._is_stepped = True
    return stepped


def terrain_as_planned(terrain: Terrain, checksum: str | None, smooth: float | None) -> Terrain:
    """A plan's model was fitted beside the terrain as it was read then."""
    planned = _with_checksum(terrain, checksum, smooth)
    if planned is not terrain:
        warn(
            "The plan is run as xcolloc 0.3 made it, with the terrain as that version read it. A "
            f"new plan would put the terrain right: {terrain._conversions}."
        )
    return planned


def _with_checksum(terrain: Terrain, checksum: str | None, smooth: float | None) -> Terrain:
    """As 0.3 read it if only that has the checksum, so that what it removed can be restored."""
    if checksum is None or terrain._checksum(smooth) == checksum:
        return terrain
    released = terrain._as_in_0_3()
    return released if released._checksum(smooth) == checksum else terrain


def terrain_reduction_like(terrain: Terrain, about: Mapping[Any, Any]) -> Reduction:
    """Made in the same way as the one that is described."""
    return terrain_reduction(terrain_as_described(terrain, about), _resolution(about))


def _resolution(about: Mapping[Any, Any]) -> float | None:
    smooth = about.get("smooth")
    return None if isinstance(smooth, str | None) else float(smooth)


def terrain_named_like(about: Mapping[str, Any]) -> Terrain | None:
    """From a description, if that is of a model which was taken by its name."""
    if about.get("name") is None:
        return None
    return Terrain.named(about["name"], tuple(about["region"]), density=about["density"])


def is_files(given: Any) -> bool:
    """Whether it is a path or a pattern, or a list of those."""
    items = given if isinstance(given, list | tuple) and given else [given]
    return all(isinstance(item, str | os.PathLike) for item in items)


def terrain_from_files(
    files: Any, region: Callable[[], Any], crs: Any = None, **options: Any
) -> Terrain:
    """`region` is asked only if the files are large."""
    sources = sources_of(files, crs)
    count = sum(math.prod(each.frame.shape) for each in sources if isinstance(each, Tile))
    return Terrain(sources, region=region() if count > _FEW_CELLS else None, **options)


def surface_heights(terrain: Terrain, sites: Sites) -> Array:
    """Of the ground or the water; NaN outside the model."""
    return terrain._heights(sites)


def ground_under(terrain: Terrain, sites: Sites) -> Ground:
    """The height of the rock, and how sure that is."""
    return Ground.under(terrain._grids, sites)


def has_own_smooth_surface(terrain: Terrain) -> bool:
    """Whether the user chose one, which then does not follow the reference field."""
    return terrain._smooth is not None


def finest_cell_size(terrain: Terrain) -> float:
    """In metres."""
    return terrain._grids[0].cell_size


def water_density(terrain: Terrain) -> float:
    return terrain._water_density


def water_over(terrain: Terrain | None, lon: Array, lat: Array, height: Array) -> Array:
    """Metres of sea over each station, by the terrain's own coast where there is one."""
    return depth_of_water(lon, lat, height, () if terrain is None else terrain._grids)
