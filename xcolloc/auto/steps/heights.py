"""Steps between heights above the ellipsoid and above sea level, and geoid and quasigeoid."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xcolloc.analysis.geoid import geoid_separation
from xcolloc.auto.ground import KnownGround, Placement
from xcolloc.auto.steps.base import Step, Work
from xcolloc.auto.steps.observations import ObservationStep
from xcolloc.data.conventions.declaring import declare
from xcolloc.data.conventions.metadata import FOLLOWS, SURFACE, error_name
from xcolloc.data.places.positions import Positions, height_attrs
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Sites
from xcolloc.pipeline.separation import (
    DENSITY_ERROR,
    GEOID_LABELS,
    SEPARATION,
    Ground,
    Separation,
    moved_by,
    own_heights,
)
from xcolloc.quantities import GEOID
from xcolloc.reference.smooth_heights import mean_ground
from xcolloc.reference.undulation import GEOID_MODEL, counted_from
from xcolloc.terrain.model import CRUST_DENSITY

_AS_GEOID = GEOID_LABELS | {FOLLOWS: "benchmarks"}


def _lowered(ds: xr.Dataset) -> xr.Dataset:
    return counted_from("sea_level", declare(ds, heights="ellipsoid"))


def _lowering_code(dataset: str, height: str, unit: float) -> list[str]:
    field = f"xc.ReferenceField.builtin(name={GEOID_MODEL!r})"
    new = f"(lowered.dims, lowered.data, {height_attrs('sea_level')!r})"
    return [
        f"geoid = {field}.evaluate('geoid_height', {dataset}.drop_vars({height!r})).geoid_height",
        f"lowered = {unit!r} * {dataset}[{height!r}].variable - geoid.variable",
        f"{dataset} = {dataset}.assign_coords({{{height!r}: {new}}})",
    ]


@dataclass(frozen=True)
class LowerObservations(ObservationStep):
    """`variable` has their heights above the ellipsoid, whose `unit` is in metres."""

    variable: str
    unit: float

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        layout = Positions.of(ds)
        if layout.height_surface(ds) == "sea_level" or layout.height_unit(ds) != self.unit:
            raise CollocError(
                f"The plan was made for ellipsoidal heights in units of {self.unit:g} m, and "
                f"{self.variable!r} is otherwise. Make a plan for these observations."
            )
        return _lowered(ds)

    def describe(self) -> list[str]:
        return [f"heights: ellipsoidal, and brought to sea level with the geoid of {GEOID_MODEL}"]

    def code(self) -> list[str]:
        return _lowering_code("ds", self.variable, self.unit)


@dataclass(frozen=True)
class LowerTarget(Step):
    """As `LowerObservations`. The result gets the target's own heights back."""

    height: str
    unit: float

    def apply(self, work: Work) -> Work:
        return replace(work, at=_lowered(work.target))

    def describe(self) -> list[str]:
        return ["target heights: taken as above the ellipsoid"]

    def code(self) -> list[str]:
        return _lowering_code("at", self.height, self.unit)


@dataclass(frozen=True)
class TakeAsQuasigeoid(ObservationStep):
    """Benchmarks that are named as geoid heights. `unit` is the variable's, in metres.

    With `is_converted` they are geoid heights indeed, and are made height anomalies, by the
    Bouguer anomalies of the `stations` or else of the global field.
    """

    variable: str
    unit: float
    is_converted: bool
    stations: tuple[str, ...] = ()

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        values = ds[self.variable]
        if self.is_converted:
            gap = geoid_separation(ds, gravity=self.stations).variable / self.unit
            values = values.copy(data=(values.variable - gap).data)
        return ds.assign({self.variable: values.assign_attrs({SURFACE: "quasigeoid"})})

    def describe(self) -> list[str]:
        if self.is_converted:
            return [f"{self.variable}: on the geoid, and moved to the quasigeoid for the solution"]
        return [f"{self.variable}: taken as height anomalies, which these fit far better"]

    def code(self) -> list[str]:
        name = repr(self.variable)
        call = f"ds.colloc.geoid_separation(gravity={self.stations!r})"
        gap = f" - {call}.variable / {self.unit!r}" * self.is_converted
        return [
            f"values = ds[{name}].copy(data=(ds[{name}].variable{gap}).data)",
            f"ds = ds.assign({{{name}: values.assign_attrs({SURFACE}='quasigeoid')}})",
        ]


@dataclass(frozen=True)
class LiftBenchmarks(ObservationStep):
    """Benchmarks that gave no heights get these, in the unit of the variable `height`.

    `mean_lat` is theirs, and tells them from others.
    """

    variable: str
    height: str
    heights: tuple[float, ...]
    mean_lat: float

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        rows, heights = ds[self.variable].notnull().values, ds[self.height].values.astype(float)
        lat = Target(ds).sites.lat[rows]
        if len(lat) != len(self.heights) or abs(np.nanmean(lat) - self.mean_lat) > 1e-7:
            raise CollocError(
                f"The plan holds the heights of {len(self.heights)} benchmarks, and "
                f"{self.variable!r} has others. Make a plan for these observations."
            )
        heights[rows] = self.heights
        return ds.assign_coords({self.height: ds[self.height].variable.copy(data=heights)})

    def describe(self) -> list[str]:
        return [f"{self.variable}: given no heights, and put on the ground"]

    def code(self) -> list[str]:
        height = repr(self.height)
        return [
            f"heights = ds[{height}].values.astype(float)",
            f"heights[ds[{self.variable!r}].notnull().values] = {self.heights!r}",
            f"ds = ds.assign_coords({{{height}: ds[{height}].variable.copy(data=heights)}})",
        ]


@dataclass(frozen=True)
class ToGeoid(Step):
    """The solution gives the height anomaly at the target, and this adds the gap to the geoid.

    Unless the target `is_on_ground`, the ground is that of the terrain model and the `stations`,
    or else the world's. `gravity` is the result's variable that gives the Bouguer anomaly, and is
    dropped if it was solved only for that. `follows_benchmarks` is whether some were moved
    from the geoid for the solution.
    """

    is_on_ground: bool
    stations: tuple[str, ...] = ()
    gravity: str | None = None
    drops_gravity: bool = False
    follows_benchmarks: bool = False

    def apply(self, work: Work) -> Work:
        ground: Ground = own_heights
        if not self.is_on_ground:
            known = KnownGround.of(work.ds, self.stations, work.terrain)
            ground = functools.partial(_known_or_mean, known)
        density = CRUST_DENSITY if work.terrain is None else work.terrain.density
        # Levelled heights take the density for granted too.
        separation = Separation(ground, density, 0.0 if self.follows_benchmarks else DENSITY_ERROR)
        gap, error = separation.beside(work.result, GEOID.name, self.gravity)
        added = moved_by(work.result, GEOID.name, gap, error)
        added[GEOID.name].attrs |= self._labels
        gap.attrs = {"long_name": "geoid height less height anomaly", "units": "m"}
        error.attrs = {"long_name": "standard error of the geoid's separation", "units": "m"}
        added |= {SEPARATION: gap} | ({error_name(SEPARATION): error} if work.errors else {})
        for name in added:
            added[name].attrs |= Target(work.target).grid_mapping
        result = work.result.assign(added).drop_vars(self._dropped, errors="ignore")
        return replace(work, result=result)

    @property
    def _labels(self) -> dict[str, str]:
        return _AS_GEOID if self.follows_benchmarks else GEOID_LABELS

    @property
    def _dropped(self) -> list[str]:
        return [str(self.gravity), error_name(self.gravity)] if self.drops_gravity else []

    def holds_for(self, placement: Placement) -> bool:
        return placement.may_be_on_ground or not self.is_on_ground

    def describe(self) -> list[str]:
        is_local = self.is_on_ground and self.gravity is not None
        source = "estimated gravity" if is_local else "the global field"
        way = "" if self.is_on_ground else ", carried to the ground,"
        return [f"{GEOID.name}: the height anomaly{way} plus the gap to the geoid by {source}"]

    def code(self) -> list[str]:
        name, error, gap = GEOID.name, error_name(GEOID.name), SEPARATION
        gap_error = error_name(gap)
        return [
            f"same[{gap!r}] = result[{gap!r}].variable",
            f"values = same[{name!r}].data + same[{gap!r}].data",
            f"same[{name!r}] = same[{name!r}].copy(data=values).assign_attrs({self._labels!r})",
            f"if {gap_error!r} in result:",
            f"    same[{gap_error!r}] = result[{gap_error!r}].variable",
            f"    same[{error!r}].data = np.hypot(same[{error!r}].data, same[{gap_error!r}].data)",
            *([f"same = same.drop_vars({self._dropped!r})"] if self._dropped else []),
        ]


def _known_or_mean(known: KnownGround, sites: Sites) -> Array:
    heights = known.heights(sites)
    return np.where(np.isnan(heights), mean_ground(sites), heights)


@dataclass(frozen=True)
class BackToGeoid(Step):
    """In stored plans of da1e49b, for a result whose benchmarks were moved to the quasigeoid."""

    def apply(self, work: Work) -> Work:
        values = work.result[GEOID.name]
        moved = values.copy(data=(values.variable + geoid_separation(work.target).variable).data)
        return replace(work, result=work.result.assign({GEOID.name: moved.assign_attrs(_AS_GEOID)}))

    def holds_for(self, placement: Placement) -> bool:
        return placement.may_be_on_ground

    def describe(self) -> list[str]:
        return [f"{GEOID.name}: the geoid, as the benchmarks are"]

    def code(self) -> list[str]:
        name = repr(GEOID.name)
        return [
            f"values = same[{name}].variable + at.colloc.geoid_separation().variable",
            f"same[{name}] = same[{name}].copy(data=values.data).assign_attrs({_AS_GEOID!r})",
        ]
