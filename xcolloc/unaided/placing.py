"""The target that `estimate` uses: its own grid if none is given, and on land on the ground."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xcolloc.data.observed.reading import Input
from xcolloc.data.places.map_coordinates import crs_of
from xcolloc.data.places.positions import POSITION_ATTRS
from xcolloc.data.results.target import Target
from xcolloc.errors import warn
from xcolloc.geometry import Sites
from xcolloc.pipeline.density import Density
from xcolloc.pipeline.problem import Problem
from xcolloc.reference.land import is_land
from xcolloc.support.progress import Progress
from xcolloc.unaided.choices import Choices
from xcolloc.unaided.default_target import grid_over
from xcolloc.unaided.flags import occupied_places
from xcolloc.unaided.ground import FLAT, KnownGround, some_sites
from xcolloc.unaided.land import Survey


def default_grid(
    choices: Choices, places: Sites, density: Density, spacing: float | None
) -> xr.Dataset:
    at, call = grid_over(places, density, spacing, crs_of(choices.ds))
    choices.say("target", call)
    choices.code.append(f"at = {call}")
    return at


def target_on_land(
    choices: Choices,
    at: xr.Dataset | None,
    spacing: float | None,
    ground: KnownGround,
    flights: Survey,
    progress: Progress,
) -> xr.Dataset:
    """It comes before the fit, since the model must hold down to its lowest point."""
    is_default = at is None
    if at is None:
        survey = Problem(choices.ds, None, progress=progress)
        places = occupied_places(survey, max(survey.density.radius_holding(10), 1e-6) / 10)
        at = default_grid(choices, places, survey.density, spacing)
    target = Target(at)
    if flights.depths_as_heights and target.lowest < 0:
        sites = target.sites
        heights = np.where(is_land(sites.lon, sites.lat), sites.height, np.maximum(sites.height, 0))
        choices.code.append("at = result.coords.to_dataset()  # on the water")
        return target.with_heights(heights, POSITION_ATTRS["height"])
    is_unknown = ground.terrain is None and not len(ground.stations)
    if is_unknown and (is_default or target.layout.height is None):
        return _at_flight_level(choices, at, list(flights.flown))
    return _on_the_ground(choices, at, ground, is_default)


def _on_the_ground(
    choices: Choices, at: xr.Dataset, ground: KnownGround, is_default: bool
) -> xr.Dataset:
    """A target at height 0, which is what one without heights has, goes up to the ground."""
    target, some = Target(at), some_sites(at)
    if not len(some):
        return at
    if np.any(target.columns.get("height", 0.0)):
        if np.mean(ground.clearance(some) < -1) > 0.05 and ground.terrain is None:
            warn(
                "Much of the target lies inside the rock, far below the stations around it, where "
                "the field is continued down and may be wild. Give it the heights of the ground, "
                "or leave its heights out."
            )
        return at
    if not np.any(np.abs(ground.heights(some)) > FLAT):
        return at
    heights = np.nan_to_num(ground.heights(replace(target.sites, height=np.zeros(target.size))))
    source = "the terrain model" if ground.terrain else "the stations' heights"
    choices.say("target heights", f"on the ground, from {source}")
    choices.code.append("at = result.coords.to_dataset()  # on the ground")
    if target.layout.height and not is_default:
        warn(
            "The target is at height 0, inside the rock, so it was put on the ground from "
            f"{source}. To choose for yourself, give it heights, as terrain.surface(at) does."
        )
    return target.with_heights(heights, POSITION_ATTRS["height"])


def _at_flight_level(choices: Choices, at: xr.Dataset, flown: list[str]) -> xr.Dataset:
    """With no ground known, continuing down would be a guess."""
    level = float(np.round(np.median(Input(choices.ds, flown).load().sites.height), -1))
    choices.say("target heights", f"{level:g} m, the flight level; give terrain= for the ground")
    choices.code.append(f"at = at.assign_coords(height={level})")
    return at.assign_coords(height=((), level, POSITION_ATTRS["height"]))
