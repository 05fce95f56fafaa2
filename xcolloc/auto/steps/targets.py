"""Steps that make the target, or give it heights."""

from dataclasses import dataclass, replace

import numpy as np

from xcolloc.auto.ground import KnownGround
from xcolloc.auto.steps.base import Step, Work
from xcolloc.data.places.positions import POSITION_ATTRS, Positions, height_attrs
from xcolloc.data.results.target import Target
from xcolloc.data.results.target_builders import grid
from xcolloc.reference.land import is_land

# No public call finds these heights, but the result holds them.
_AS_IN_THE_RESULT = "at = result.coords.to_dataset()"


@dataclass(frozen=True)
class MakeGrid(Step):
    """In degrees, or with a `crs` in its units."""

    region: tuple[float, ...]
    spacing: float
    crs: str | None = None

    @property
    def _call(self) -> str:
        system = "" if self.crs is None else f", crs={self.crs!r}"
        return f"xc.grid({self.region!r}, {self.spacing!r}{system})"

    def apply(self, work: Work) -> Work:
        return replace(work, at=grid(self.region, self.spacing, crs=self.crs))

    def describe(self) -> list[str]:
        return [f"target: {self._call}"]

    def code(self) -> list[str]:
        return [f"at = {self._call}"]


@dataclass(frozen=True)
class PutAtHeight(Step):
    """In metres: as the user asked, or else at the level of the flights."""

    height: float
    is_given: bool

    def apply(self, work: Work) -> Work:
        at = Target(work.target).dataset
        at = at.drop_vars(Positions.of(at).height or [])
        height = (), self.height, height_attrs(Positions.of(work.ds).height_surface(work.ds))
        return replace(work, at=at.assign_coords(height=height))

    def describe(self) -> list[str]:
        reason = "as given" if self.is_given else "the flight level; give terrain= for the ground"
        return [f"target heights: {self.height:g} m, {reason}"]

    def code(self) -> list[str]:
        return [f"{_AS_IN_THE_RESULT}  # at {self.height!r} m"]


@dataclass(frozen=True)
class PutOnTheGround(Step):
    """Where there is no terrain model, the ground lies between the rows of these variables."""

    stations: tuple[str, ...]
    has_terrain: bool

    @property
    def source(self) -> str:
        return "the terrain model" if self.has_terrain else "the stations' heights"

    def apply(self, work: Work) -> Work:
        ground, target = KnownGround.of(work.ds, self.stations, work.terrain), Target(work.target)
        heights = ground.heights(replace(target.sites, height=np.zeros(target.size)))
        at = target.with_heights(np.nan_to_num(heights), height_attrs("sea_level"))
        return replace(work, at=at)

    def describe(self) -> list[str]:
        return [f"target heights: on the ground, from {self.source}"]

    def code(self) -> list[str]:
        return [f"{_AS_IN_THE_RESULT}  # on the ground"]


@dataclass(frozen=True)
class PutOnTheWater(Step):
    """For a target whose heights at sea are depths, as those of the observations were."""

    def apply(self, work: Work) -> Work:
        target = Target(work.target)
        sites = target.sites
        heights = np.where(is_land(sites.lon, sites.lat), sites.height, np.maximum(sites.height, 0))
        return replace(work, at=target.with_heights(heights, POSITION_ATTRS["height"]))

    def describe(self) -> list[str]:
        return ["target heights: negative ones at sea are set to 0, as the ships' are"]

    def code(self) -> list[str]:
        return [f"{_AS_IN_THE_RESULT}  # on the water"]
