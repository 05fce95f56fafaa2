"""Steps to a map of Bouguer anomalies, which are no functional of the Earth's field.

Either the topography is taken from the estimated gravity anomaly, or Bouguer anomalies are the
observations. They are then the attraction of what lies underground, as harmonic as any other.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xcolloc.auto.ground import Placement, some_sites
from xcolloc.auto.steps.base import Step, Work, keywords
from xcolloc.auto.steps.observations import ObservationStep
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.variables import BOUGUER
from xcolloc.data.places.positions import Positions
from xcolloc.data.results.target import Target
from xcolloc.pipeline.water_depths import is_afloat
from xcolloc.quantities import ANOMALY
from xcolloc.terrain.model import SEA_DENSITY, Terrain
from xcolloc.terrain.plate import depth_of_water, plate

_NAME = ANOMALY.name
_CORRECTIONS = (
    "terrain.correction({}, curvature=True).to_dataarray().variable.sum('variable', skipna=False)"
)
_OF_BOUGUER = (
    "Of the masses that cause the Bouguer anomalies, without the topography. The anomaly's "
    "derivatives downward, to the south and to the west are gradient_uu, gradient_nu and "
    "gradient_eu; 1 Eotvos is 0.1 mGal/km."
)
_WITH_VALUES = f"same[{_NAME!r}] = same[{_NAME!r}].copy(data=values.data)"


def _corrections(terrain: Terrain, at: xr.Dataset) -> xr.Variable:
    both = terrain.correction(at, curvature=True).to_dataarray().variable
    return both.sum("variable", skipna=False)


def lies_under_water(ds: xr.Dataset) -> bool:
    """Whether most of its positions below sea level are at sea."""
    sites = some_sites(ds)
    low = sites[sites.height < 0]
    return bool(len(low) and np.mean(depth_of_water(low.lon, low.lat, low.height) > 0) > 0.5)


@dataclass(frozen=True)
class _Plate:
    """The attraction for each unit of a height, above sea level and below it."""

    dry: float
    wet: float

    @classmethod
    def of(cls, step: "SubtractPlateAtStations | SubtractPlate", rate: float) -> "_Plate":
        return cls(rate, rate * (1 - step.is_wet * SEA_DENSITY / step.density))

    @property
    def _below(self) -> dict[str, int]:
        return {"max" if self.dry > 0 else "min": 0}

    def at(self, height: xr.Variable) -> xr.Variable:
        below: xr.Variable = height.clip(**self._below)
        return self.dry * height + (self.wet - self.dry) * below

    def code(self, height: str) -> str:
        dry = f"{self.dry!r} * {height}"
        wet = f"{self.wet - self.dry!r} * {height}.clip({keywords(self._below)})"
        return dry if self.wet == self.dry else f"({dry} + {wet})"


@dataclass(frozen=True)
class TakeAsAnomaly(ObservationStep):
    """A variable of Bouguer anomalies."""

    variable: str

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        return ds.assign({self.variable: ds[self.variable].assign_attrs(quantity=_NAME)})

    def describe(self) -> list[str]:
        return [f"{self.variable}: gridded as given, with no reference field or terrain"]

    def code(self) -> list[str]:
        name = repr(self.variable)
        return [f"ds = ds.assign({{{name}: ds[{name}].assign_attrs(quantity={_NAME!r})}})"]


@dataclass(frozen=True)
class SubtractPlateAtStations(ObservationStep):
    """`rate` is the plate's attraction in the variable's unit, for each unit of `height`.

    `is_wet` is whether stations below sea level have the sea over them.
    """

    variable: str
    height: str
    rate: float
    density: float
    is_wet: bool = False

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        values = ds[self.variable] - _Plate.of(self, self.rate).at(ds[self.height].variable)
        return ds.assign({self.variable: ds[self.variable].copy(data=values.data)})

    def describe(self) -> list[str]:
        return [
            f"{self.variable}: less a plate of {self.density:g} kg/m3 under each station, since "
            "Bouguer anomalies are continued or differentiated"
        ]

    def code(self) -> list[str]:
        name = repr(self.variable)
        return [
            f"values = ds[{name}] - {_Plate.of(self, self.rate).code(f'ds[{self.height!r}]')}",
            f"ds = ds.assign({{{name}: ds[{name}].copy(data=values.data)}})",
        ]


@dataclass(frozen=True)
class FillTheSea(ObservationStep):
    """`rate` is the attraction of rock less water in the variable's unit, for each unit of `depth`.

    Rows with a `height` over `deck` are ashore. Those at height 0 with no depth are left out.
    """

    variable: str
    depth: str
    rate: float
    height: str | None = None
    deck: float = 0.0

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        depth = abs(ds[self.depth])
        if self.height is not None:
            height = abs(ds[self.height])
            depth = depth.where((height <= self.deck) & (depth.notnull() | (height == 0)), 0)
        values = ds[self.variable] + self.rate * depth
        return ds.assign({self.variable: ds[self.variable].copy(data=values.data)})

    def describe(self) -> list[str]:
        return [
            f"{self.variable}: the water under each row, by {self.depth}, is replaced by rock; "
            "rows at sea with no depth are left out"
        ]

    def code(self) -> list[str]:
        name, ashore = repr(self.variable), []
        if self.height is not None:
            ashore = [
                f"height = abs(ds[{self.height!r}])",
                f"depth = depth.where((height <= {self.deck!r}) & "
                "(depth.notnull() | (height == 0)), 0)",
            ]
        return [
            f"depth = abs(ds[{self.depth!r}])",
            *ashore,
            f"values = ds[{name}] + {self.rate!r} * depth",
            f"ds = ds.assign({{{name}: ds[{name}].copy(data=values.data)}})",
        ]


@dataclass(frozen=True)
class BlankTheSea(Step):
    """For a target on the ground that reaches out over water of unknown depth."""

    def apply(self, work: Work) -> Work:
        target = Target(work.target)
        sites = target.sites
        is_wet = is_afloat(sites.lon, sites.lat, sites.height).reshape(target.shape)
        is_dry = xr.DataArray(~is_wet, dims=target.dims)
        names = [name for name in (_NAME, error_name(_NAME)) if name in work.result]
        blanked = {name: work.result[name].where(is_dry) for name in names}
        return replace(work, result=work.result.assign(blanked))

    def describe(self) -> list[str]:
        return [f"{BOUGUER}: none at sea, where the depth is not known; terrain= would give it"]

    def code(self) -> list[str]:
        is_dry = f"result[{BOUGUER!r}].notnull().values"
        return [f"same[{n!r}] = same[{n!r}].where({is_dry})" for n in (_NAME, error_name(_NAME))]


@dataclass(frozen=True)
class SubtractPlate(Step):
    """Under a target on the ground. `height` names its heights, whose `unit` is in metres."""

    density: float
    has_terrain: bool
    height: str | None = None
    unit: float = 1.0
    is_wet: bool = False

    def holds_for(self, placement: Placement) -> bool:
        return placement.may_be_on_ground

    def for_target(self, at: xr.Dataset) -> "SubtractPlate":
        layout = Positions.of(at)
        return replace(
            self, height=layout.height, unit=layout.height_unit(at), is_wet=lies_under_water(at)
        )

    def apply(self, work: Work) -> Work:
        result = work.result
        values = result[_NAME].variable
        if self.height is not None:
            values = values - self._plate.at(result[self.height].variable)
        if work.terrain is not None:
            values = values + _corrections(work.terrain, result)
        return _with_anomaly(work, values)

    @property
    def _plate(self) -> "_Plate":
        return _Plate.of(self, plate(self.density) * self.unit)

    def describe(self) -> list[str]:
        correction = ", plus the terrain correction and the curvature" if self.has_terrain else ""
        return [
            f"{BOUGUER}: the gravity anomaly less a plate of {self.density:g} kg/m3{correction}"
        ]

    def code(self) -> list[str]:
        terms = [f"same[{_NAME!r}]"]
        if self.height is not None:
            terms.append(f"- {self._plate.code(f'same[{self.height!r}]')}")
        if self.has_terrain:
            terms.append(f"+ {_CORRECTIONS.format('at')}")
        return [f"values = {' '.join(terms)}", _WITH_VALUES]


@dataclass(frozen=True)
class SubtractTopography(Step):
    """For a target above or below the ground, whose heights `height` names.

    The plate and the terrain correction are those of the ground. From there to the target only the
    attraction of the residual terrain is taken to change, since that of the smooth rest hardly
    does, and a terrain model is too small to show how.
    """

    density: float
    height: str = "height"

    def for_target(self, at: xr.Dataset) -> "SubtractTopography":
        return replace(self, height=Positions.of(at).height or "height")

    def apply(self, work: Work) -> Work:
        terrain, at = work.terrain, work.target
        assert terrain is not None
        ground = terrain.surface(at)
        below, there = (terrain.evaluate(_NAME, each)[_NAME].variable for each in (ground, at))
        rock = plate(self.density) * ground[self.height].variable
        rock = rock - _corrections(terrain, ground) + there - below
        return _with_anomaly(work, work.result[_NAME].variable - rock)

    def describe(self) -> list[str]:
        return [
            f"{BOUGUER}: the gravity anomaly less the topography of {self.density:g} kg/m3, which "
            "ends at the ground"
        ]

    def code(self) -> list[str]:
        name = repr(_NAME)
        return [
            "ground = terrain.surface(at)",
            f"below, there = (terrain.evaluate({name}, p)[{name}].variable for p in (ground, at))",
            f"rock = {plate(self.density)!r} * ground[{self.height!r}].variable",
            f"rock = rock - {_CORRECTIONS.format('ground')} + there - below",
            f"values = same[{name}] - rock",
            _WITH_VALUES,
        ]


@dataclass(frozen=True)
class SubtractNoPlate(Step):
    """Only plans of format 3 have this. It leaves the water as it is."""

    def holds_for(self, placement: Placement) -> bool:
        return placement.is_at_sea

    def apply(self, work: Work) -> Work:
        return work

    def describe(self) -> list[str]:
        return [f"{BOUGUER}: the gravity anomaly, since over the sea there is no plate"]

    def code(self) -> list[str]:
        return []


def _with_anomaly(work: Work, values: xr.Variable) -> Work:
    changed = {_NAME: work.result[_NAME].copy(data=values.data)}
    if (error := error_name(_NAME)) in work.result:
        # Outside its terrain a complete Bouguer anomaly has no value.
        errors = work.result[error].variable.where(values.notnull())
        changed[error] = work.result[error].copy(data=errors.data)
    return replace(work, result=work.result.assign(changed))


@dataclass(frozen=True)
class NameAsBouguer(Step):
    long_name: str

    def apply(self, work: Work) -> Work:
        result = work.result.copy()
        names = {_NAME: BOUGUER}
        result[_NAME].attrs |= {"quantity": BOUGUER, "long_name": self.long_name}
        if work.errors:
            names[error_name(_NAME)] = error_name(BOUGUER)
            result[_NAME].attrs["ancillary_variables"] = error_name(BOUGUER)
            result[error_name(_NAME)].attrs["long_name"] = f"standard error of {self.long_name}"
        return replace(work, result=result.rename(names))

    def describe(self) -> list[str]:
        return []

    def code(self) -> list[str]:
        names = {_NAME: BOUGUER, error_name(_NAME): error_name(BOUGUER)}
        return [
            f"same = same.rename({names!r})",
            f"same[{BOUGUER!r}].attrs.update(quantity={BOUGUER!r}, long_name={self.long_name!r})",
        ]


@dataclass(frozen=True)
class NoteBouguerGradients(Step):
    quantities: tuple[str, ...]

    def apply(self, work: Work) -> Work:
        noted = {n: work.result[n].assign_attrs(comment=_OF_BOUGUER) for n in self.quantities}
        return replace(work, result=work.result.assign(noted))

    def describe(self) -> list[str]:
        return [f"{', '.join(self.quantities)}: of the Bouguer map, without the topography"]

    def code(self) -> list[str]:
        return [f"same[{name!r}].attrs['comment'] = {_OF_BOUGUER!r}" for name in self.quantities]
