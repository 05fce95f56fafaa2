"""Steps that add to a solved result: flags, comments, and what its errors lack."""

from dataclasses import dataclass, replace

import numpy as np

from xcolloc.covariance.interface import rebuilt_model
from xcolloc.data.conventions.metadata import MODEL, carried, error_name
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.request import Request
from xcolloc.estimators.collocation.planning import signal_reach
from xcolloc.unaided.flags import FAR, ON_LAND, flags_at, occupied_places
from xcolloc.unaided.ground import Placement
from xcolloc.unaided.local_terrain import LOCAL_TERRAIN, LocalTerrain
from xcolloc.unaided.steps.base import Step, Work

_WITH_TOPOGRAPHY = (
    "From sea surface heights, so it includes the dynamic topography of the ocean, which is up to "
    "2 m. For the geoid itself, give a mean one as dynamic_topography=."
)
_WITHOUT_TOPOGRAPHY = (
    "The geoid itself, from sea surface heights less a mean dynamic topography. The errors leave "
    "out those of that model, whose mean level is a convention."
)


@dataclass(frozen=True)
class AddLocalTerrainError(Step):
    """Its variance is `everywhere`² + (`by_relief` · relief)², in mGal and mGal/m."""

    quantities: tuple[str, ...]
    stations: tuple[str, ...]
    everywhere: float
    by_relief: float

    def holds_for(self, placement: Placement) -> bool:
        return placement.may_be_on_ground

    def apply(self, work: Work) -> Work:
        if not work.errors:
            return work
        sites = Input(work.ds, self.stations).load().in_order().sites
        local = LocalTerrain(sites.vectors, sites.height, self.everywhere, self.by_relief)
        request = Request(list(self.quantities), work.target, chunks=work.chunks)
        added = local.on_target(request, is_lazy=bool(work.result.chunks))
        larger = {
            name: work.result[name].copy(data=np.hypot(work.result[name].data, added.data))
            for name in map(error_name, self.quantities)
        }
        return replace(work, result=work.result.assign(larger | {LOCAL_TERRAIN.name: added}))

    def describe(self) -> list[str]:
        return [
            f"errors: include local terrain, {self.everywhere:g} mGal and "
            f"{100 * self.by_relief:.2g} mGal for each 100 m of relief (cross-validated)"
        ]

    def code(self) -> list[str]:
        added = repr(LOCAL_TERRAIN.name)
        return [
            f"if {added} in result:",
            f"    same[{added}] = result[{added}].variable",
            *(
                f"    same[{name!r}] = np.hypot(same[{name!r}], same[{added}])"
                for name in map(error_name, self.quantities)
            ),
        ]


@dataclass(frozen=True)
class AddFlags(Step):
    """Data count as far beyond the model's reach, or beyond `farthest` degrees if that is less."""

    at_sea: bool
    farthest: float = 180.0

    def apply(self, work: Work) -> Work:
        reach = min(signal_reach(rebuilt_model(carried(work.result, MODEL) or {})), self.farthest)
        places = occupied_places(Input(work.ds), reach / 8, work.progress)
        request = Request("gravity_anomaly", work.target, chunks=work.chunks)
        flags = flags_at(request, places, reach, self.at_sea, bool(work.result.chunks))
        return replace(work, result=work.result.assign(flags))

    def describe(self) -> list[str]:
        return []

    def code(self) -> list[str]:
        names = [ON_LAND.name, FAR.name] if self.at_sea else [FAR.name]
        return [f"same[{name!r}] = result[{name!r}].variable" for name in names]


@dataclass(frozen=True)
class AddErrorOfCurrents(Step):
    """Altimetry takes currents for the field. `error` is the rms of that, in `unit`."""

    quantity: str
    error: float
    unit: str

    def apply(self, work: Work) -> Work:
        if not work.errors:
            return work
        errors = work.result[error_name(self.quantity)]
        larger = errors.copy(data=np.hypot(errors.data, self.error))
        return replace(work, result=work.result.assign({errors.name: larger}))

    def describe(self) -> list[str]:
        return [f"errors of {self.quantity}: include {self.error:g} {self.unit} for ocean currents"]

    def code(self) -> list[str]:
        name = repr(error_name(self.quantity))
        return [f"same[{name}] = np.hypot(same[{name}], {self.error!r})"]


@dataclass(frozen=True)
class NoteDynamicTopography(Step):
    quantity: str
    is_removed: bool = False

    @property
    def _comment(self) -> str:
        return _WITHOUT_TOPOGRAPHY if self.is_removed else _WITH_TOPOGRAPHY

    def apply(self, work: Work) -> Work:
        noted = work.result[self.quantity].assign_attrs(comment=self._comment)
        return replace(work, result=work.result.assign({self.quantity: noted}))

    def describe(self) -> list[str]:
        verb = "is of the geoid itself, without" if self.is_removed else "includes"
        return [f"{self.quantity}: {verb} the dynamic topography of the ocean"]

    def code(self) -> list[str]:
        return [f"same[{self.quantity!r}].attrs['comment'] = {self._comment!r}"]
