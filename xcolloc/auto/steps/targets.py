"""Steps that make the target, or give it heights."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xcolloc.auto.known_ground import KnownGround
from xcolloc.data.places.positions import POSITION_ATTRS, Positions, height_attrs
from xcolloc.data.results.target import Target
from xcolloc.data.results.target_builders import grid
from xcolloc.pipeline.step import Step, gives, step
from xcolloc.reference.land import is_land
from xcolloc.terrain.model import Terrain


@gives("at", public_name="xc.grid")
def make_grid(*, region: tuple[float, ...], spacing: float, crs: str | None = None) -> xr.Dataset:
    return grid(region, spacing, crs=crs)


def grid_step(region: tuple[float, ...], spacing: float, crs: str | None = None) -> Step:
    system = "" if crs is None else f", crs={crs!r}"
    reason = f"target: xc.grid({region!r}, {spacing!r}{system})"
    return step(make_grid, reason, region=region, spacing=spacing, crs=crs)


@gives("at")
def put_at_height(
    at: xr.Dataset, ds: xr.Dataset, *, height: float, is_given: bool = True
) -> xr.Dataset:
    """Put the target at one height in metres. One that `is_given` holds for other targets too."""
    at = Target(at).dataset
    at = at.drop_vars(Positions.from_dataset(at).height or [])
    return at.assign_coords(
        height=((), height, height_attrs(Positions.from_dataset(ds).height_surface(ds)))
    )


def height_step(height: float, *, is_given: bool) -> Step:
    origin = "as given" if is_given else "the flight level; give terrain= for the ground"
    reason = f"target heights: {height:g} m, {origin}"
    return step(put_at_height, reason, height=height, is_given=is_given)


@gives("at")
def put_on_the_ground(
    at: xr.Dataset, ds: xr.Dataset, terrain: Terrain | None, *, stations: tuple[str, ...]
) -> xr.Dataset:
    """Take heights from the terrain model, and elsewhere from the rows of these variables."""
    ground, target = KnownGround.from_stations(ds, stations, terrain), Target(at)
    heights = ground.heights(replace(target.sites, height=np.zeros(target.size)))
    return target.with_heights(np.nan_to_num(heights), height_attrs("sea_level"))


def ground_step(stations: tuple[str, ...], *, has_terrain: bool) -> Step:
    source = "the terrain model" if has_terrain else "the stations' heights"
    reason = f"target heights: on the ground, from {source}"
    return step(put_on_the_ground, reason, stations=stations)


@gives("at")
def put_on_the_water(at: xr.Dataset) -> xr.Dataset:
    """Lift a target whose heights at sea are depths, as those of the observations were."""
    target = Target(at)
    sites = target.sites
    heights = np.where(is_land(sites.lon, sites.lat), sites.height, np.maximum(sites.height, 0))
    return target.with_heights(heights, POSITION_ATTRS["height"])
