"""Steps that add to a solved result: flags, comments, and what its errors lack."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import xarray as xr

from xcolloc.auto.flags import FAR, ON_LAND, flags_at, occupied_places
from xcolloc.auto.ground import Placement
from xcolloc.auto.local_terrain import Hills, LocalTerrain
from xcolloc.auto.steps.base import Step, Work
from xcolloc.collocation.planning import signal_reach
from xcolloc.covariance.interface import rebuilt_model
from xcolloc.data.conventions.metadata import MODEL, carried, error_name
from xcolloc.data.conventions.surfaces import (
    HEIGHT_SYSTEM,
    OF_BENCHMARKS,
    SEA_SURFACE_LABELS,
    without_level,
)
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.assembly import Output
from xcolloc.data.results.request import Request
from xcolloc.geometry import Array, Sites
from xcolloc.quantities import quantity_named

_WITHOUT_TOPOGRAPHY = (
    "The geoid itself, from sea surface heights less a mean dynamic topography. The errors leave "
    "out those of that model."
)


@dataclass(frozen=True)
class _AddErrorOfTerrain(Step):
    """An error that is measured around each site by the heights of the `stations`."""

    quantities: tuple[str, ...]
    stations: tuple[str, ...]

    _output: ClassVar[Output]

    @abstractmethod
    def _measure(self, stations: Sites) -> LocalTerrain: ...

    def holds_for(self, placement: Placement) -> bool:
        return placement.may_be_on_ground

    def apply(self, work: Work) -> Work:
        if not work.errors:
            return work
        local = self._measure(Input(work.ds, self.stations).load().in_order().sites)
        request = Request(list(self.quantities), work.target, chunks=work.chunks)
        added = local.on_target(request, is_lazy=bool(work.result.chunks))
        larger = {
            name: work.result[name].copy(data=np.hypot(work.result[name].data, added.data))
            for name in map(error_name, self.quantities)
        }
        return replace(work, result=work.result.assign(larger | {self._output.name: added}))

    def code(self) -> list[str]:
        added = repr(self._output.name)
        return [
            f"if {added} in result:",
            f"    same[{added}] = result[{added}].variable",
            *(
                f"    same[{name!r}] = np.hypot(same[{name!r}], same[{added}])"
                for name in map(error_name, self.quantities)
            ),
        ]


@dataclass(frozen=True)
class AddLocalTerrainError(_AddErrorOfTerrain):
    """Its variance is `everywhere`² + (`by_relief` · relief)², in mGal and mGal/m."""

    everywhere: float
    by_relief: float

    _output = LocalTerrain.output

    def _measure(self, stations: Sites) -> LocalTerrain:
        return LocalTerrain(stations.vectors, stations.height, self.everywhere, self.by_relief)

    def beyond_noise(self, ds: xr.Dataset, stations: Sites) -> Array:
        """At some of the stations: what this adds to a result's errors, and their noise lacks."""
        local = self._measure(Input(ds, self.stations).load().sites)
        return np.asarray(self.by_relief * local.relief(stations, skipped=1))

    def describe(self) -> list[str]:
        return [
            f"errors: include local terrain, {self.everywhere:g} mGal and "
            f"{100 * self.by_relief:.2g} mGal for each 100 m of relief (cross-validated)"
        ]


@dataclass(frozen=True)
class AddDeflectionByHills(_AddErrorOfTerrain):
    _output = Hills.output

    def _measure(self, stations: Sites) -> LocalTerrain:
        return Hills.at(stations)

    def describe(self) -> list[str]:
        return ["errors of deflections: include the pull of hills, judged by the stations' heights"]


@dataclass(frozen=True)
class AddFlags(Step):
    """Data count as far beyond the model's reach, held between `nearest` and `farthest` degrees."""

    at_sea: bool
    farthest: float = 180.0
    nearest: float = 0.0

    def apply(self, work: Work) -> Work:
        reach = signal_reach(rebuilt_model(carried(work.result, MODEL) or {}))
        reach = min(max(reach, self.nearest), self.farthest)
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
        # Scripts run the code of a result at sea without NumPy among its names.
        errors = f"same[{error_name(self.quantity)!r}]"
        return [f"{errors}.data = ({errors}.data ** 2 + {self.error!r} ** 2) ** 0.5"]


@dataclass(frozen=True)
class NoteDynamicTopography(Step):
    quantity: str
    is_removed: bool = False

    @property
    def _labels(self) -> dict[str, str]:
        if self.is_removed:
            return {"comment": _WITHOUT_TOPOGRAPHY}
        is_height = quantity_named(self.quantity).is_geoid
        return SEA_SURFACE_LABELS if is_height else {"comment": SEA_SURFACE_LABELS["comment"]}

    def apply(self, work: Work) -> Work:
        noted = work.result[self.quantity].assign_attrs(self._labels)
        if not self.is_removed and noted.attrs.get(HEIGHT_SYSTEM) == OF_BENCHMARKS:
            # Heights along tracks that do not say so are taken for benchmarks by the solution.
            noted.attrs = without_level(noted.attrs)
        return replace(work, result=work.result.assign({self.quantity: noted}))

    def describe(self) -> list[str]:
        if self.is_removed:
            text = "is of the geoid itself, without the dynamic topography of the ocean"
        else:
            text = "includes the dynamic topography of the ocean, so it is of the mean sea surface"
        return [f"{self.quantity}: {text}"]

    def code(self) -> list[str]:
        return [f"same[{self.quantity!r}].attrs.update({self._labels!r})"]
