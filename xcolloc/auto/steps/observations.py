"""Steps that make raw observations ready for collocation."""

from abc import abstractmethod
from dataclasses import asdict, dataclass, field, replace
from typing import ClassVar, Self

import dask.array
import numpy as np
import xarray as xr
from dask.delayed import delayed

from xcolloc.analysis.fit_covariance import every_nth
from xcolloc.analysis.gravity_reduction import reduced_gravity
from xcolloc.auto.steps.base import Step, Work, keywords
from xcolloc.data.conventions.declaring import declare
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.noise import Noise
from xcolloc.data.conventions.variables import GRAVITY, observed
from xcolloc.data.places.heights import SURFACE_WORDS, Surface
from xcolloc.data.places.positions import Positions
from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.pipeline.sea_level import removed_checksums, without_dynamic_topography
from xcolloc.pipeline.vetting.mends import Mending
from xcolloc.pipeline.vetting.verdicts import Use
from xcolloc.pipeline.vetting.vet import vetted
from xcolloc.reference.dynamic_topography import PUBLISHED, DynamicTopography
from xcolloc.reference.field import ReferenceField
from xcolloc.tracks.arcs import split_arcs


@dataclass(frozen=True)
class ObservationStep(Step):
    """It changes the observations and nothing else. Most concern one `variable`."""

    def apply(self, work: Work) -> Work:
        name = getattr(self, "variable", None)
        if name is not None and name not in work.ds.variables:
            raise CollocError(
                f"The plan was made for observations with the variable {name!r}, and these have "
                f"{list(map(str, work.ds.data_vars))}. Give those that it was made from."
            )
        return replace(work, ds=self.changed(work.ds))

    @abstractmethod
    def changed(self, ds: xr.Dataset) -> xr.Dataset: ...


@dataclass(frozen=True)
class Vet(Step):
    """Each run holds its own observations against the Earth. `notes` say what was put right."""

    needs_heights: bool
    converts: bool
    notes: tuple[str, ...] = ()

    def mending(self, work: Work) -> Mending:
        use = Use(self.needs_heights, self.converts, loads_full_field=True)
        return vetted(work.ds, use, work.terrain)

    def apply(self, work: Work) -> Work:
        mending = self.mending(work)
        return replace(work, ds=mending.ds, put_right=tuple(mending.notes))

    def describe(self) -> list[str]:
        return list(self.notes)

    def code(self) -> list[str]:
        if not self.notes:
            return []
        needs_terrain = any("terrain" in note for note in self.notes)
        return [f"ds = ds.colloc.vet({'terrain=terrain' * needs_terrain})"]


@dataclass(frozen=True)
class DropVariables(ObservationStep):
    variables: tuple[str, ...]

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        return ds.drop_vars(self.variables, errors="ignore")

    def describe(self) -> list[str]:
        return [f"not used: {', '.join(self.variables)}"]

    def code(self) -> list[str]:
        return [f"ds = ds.drop_vars({list(self.variables)!r}, errors='ignore')"]


@dataclass(frozen=True)
class RemoveDynamicTopography(ObservationStep):
    """The grid is too large to store, so a stored plan has only its description."""

    name: str
    checksum: str
    given: DynamicTopography | None = field(default=None, compare=False, repr=False)

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        at_hand = self.given or (self.name if self.name in PUBLISHED else None)
        ds = without_dynamic_topography(ds, at_hand)
        if set(removed_checksums(ds).values()) != {self.checksum}:
            raise CollocError(
                "This needs the dynamic topography that the result was made with (see "
                "result.colloc.dynamic_topography). Pass it as dynamic_topography=."
            )
        return ds

    def describe(self) -> list[str]:
        return [f"dynamic topography: {self.name}, removed from the sea surface"]

    def code(self) -> list[str]:
        if self.name in PUBLISHED:
            return [f"ds = ds.colloc.remove(dynamic_topography={self.name!r})"]
        return [
            "# dynamic_topography is the one that was given",
            "ds = ds.colloc.remove(dynamic_topography=dynamic_topography)",
        ]


@dataclass(frozen=True)
class LiftShips(ObservationStep):
    """Only plans of format 3 have this. `variable` is the height, which held the water's depth."""

    variable: str

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        return ds.assign_coords({self.variable: ds[self.variable].clip(min=0).variable})

    def describe(self) -> list[str]:
        return ["ships: negative heights at sea are water depths, and are set to 0"]

    def code(self) -> list[str]:
        name = repr(self.variable)
        return [f"ds = ds.assign_coords({{{name}: ds[{name}].clip(min=0).variable}})"]


@dataclass(frozen=True)
class SplitOffFlights(ObservationStep):
    """The flown rows become a variable of their own, since their noise is another.

    `spans` has the first row of each stretch and the row after its last.
    """

    variable: str
    quantity: str
    row_count: int
    spans: tuple[tuple[int, int], ...]
    has_noise: bool

    _suffix: ClassVar[str] = "flown"
    _how: ClassVar[str] = "flown"

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, is_moved: Array) -> Self:
        quantity = observed(ds)[name].name if name in observed(ds) else GRAVITY
        edges = np.flatnonzero(np.diff(np.pad(is_moved, 1))).reshape(-1, 2)
        spans = tuple((int(first), int(stop)) for first, stop in edges)
        return cls(name, quantity, len(is_moved), spans, error_name(name) in ds)

    @property
    def moved(self) -> str:
        return f"{self.variable}_{self._suffix}"

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        values = ds[self.variable]
        if values.shape != (self.row_count,):
            raise CollocError(
                f"The plan knows the {self._suffix} rows of {self.variable!r} by their numbers "
                f"among {self.row_count:,}, and there are {values.size:,} rows. Make a plan for "
                "these."
            )
        is_flown = xr.DataArray(np.zeros(self.row_count, dtype=bool), dims=values.dims)
        for first, stop in self.spans:
            is_flown[first:stop] = True
        parts = {
            self.moved: values.where(is_flown).assign_attrs(values.attrs, quantity=self.quantity),
            self.variable: values.where(~is_flown).assign_attrs(values.attrs),
        }
        if self.has_noise:
            parts[error_name(self.moved)] = ds[error_name(self.variable)]
        return ds.assign(parts)

    def describe(self) -> list[str]:
        count = sum(stop - first for first, stop in self.spans)
        return [f"{self.variable}: {count:,} rows were {self._how}, and become {self.moved}"]

    def code(self) -> list[str]:
        spans = ", ".join(f"{first!r}:{stop!r}" for first, stop in self.spans)
        lines = [
            f"values = ds[{self.variable!r}]",
            f"flown = values.copy(data=np.isin(np.arange({self.row_count!r}), np.r_[{spans}]))",
            f"ds = ds.assign({{{self.moved!r}: values.where(flown).assign_attrs(values.attrs, "
            f"quantity={self.quantity!r}), {self.variable!r}: "
            "values.where(~flown).assign_attrs(values.attrs)})",
        ]
        if self.has_noise:
            lines.append(f"ds[{error_name(self.moved)!r}] = ds[{error_name(self.variable)!r}]")
        return lines


@dataclass(frozen=True)
class SplitOffVehicle(SplitOffFlights):
    """The same for rows from a boat or a car, among stations."""

    _suffix = "moving"
    _how = "measured on the move"


@dataclass(frozen=True)
class ReduceGravity(ObservationStep):
    variable: str
    heights: Surface
    atmosphere: bool

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        if (stated := Positions.of(ds).height_surface(ds)) not in (None, self.heights):
            raise CollocError(
                f"The heights say that they are above {SURFACE_WORDS[str(stated)]}, and the plan "
                f"takes them as above {SURFACE_WORDS[self.heights]}. Make a plan for these."
            )
        return reduced_gravity(ds, **asdict(self))

    def describe(self) -> list[str]:
        surface = SURFACE_WORDS[self.heights]
        air = "with" if self.atmosphere else "no"
        return [
            f"{self.variable}: observed gravity, with heights taken as above {surface}; GRS80, "
            f"{air} atmospheric correction"
        ]

    def code(self) -> list[str]:
        return [f"ds = ds.colloc.reduce_gravity({keywords(asdict(self))})"]


@dataclass(frozen=True)
class SplitArcs(ObservationStep):
    """The fields are the keywords of `split_arcs`."""

    variable: str | None = None
    max_gap: float | None = None
    max_time_gap: float | None = None
    at_turns: bool = True

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        layout = Positions.of(ds)
        if not ds.variables[layout.lon].chunks:
            return split_arcs(ds, **asdict(self))
        # In a task, so that the rows of a cluster's job stay on its workers.
        needed = {*layout.roles.values(), layout.arc, layout.time, self.variable}
        task = delayed(self._numbers, pure=True)(ds.drop_vars(set(ds.variables) - needed))
        lon = ds.variables[layout.lon]
        arcs = dask.array.from_delayed(task, lon.shape, self._dtype).rechunk(lon.chunks).persist()
        kept = ds.drop_vars(layout.arc) if layout.arc else ds
        return kept.assign_coords(arc=(lon.dims, arcs, {"long_name": "arc"}))

    @property
    def _dtype(self) -> type:
        """The rows of other variables may be on no arc."""
        return np.int32 if self.variable is None else float

    def _numbers(self, ds: xr.Dataset) -> Array:
        return np.asarray(split_arcs(ds, **asdict(self))["arc"].values, dtype=self._dtype)

    def describe(self) -> list[str]:
        limits = []
        if self.max_time_gap is not None:
            limits.append(f"pauses of over {self.max_time_gap / 3600:g} h")
        if self.max_gap is not None and self.max_gap < 180:
            limits.append(f"gaps of over {self.max_gap:g} degrees")
        topic = f"arcs of {self.variable}" if self.variable else "arcs"
        return [f"{topic}: split at {' and '.join(limits) or 'gaps and turns'}"]

    def code(self) -> list[str]:
        usual = asdict(SplitArcs())
        given = {name: value for name, value in asdict(self).items() if value != usual[name]}
        return [f"ds = ds.colloc.split_arcs({keywords(given)})"]


@dataclass(frozen=True)
class KeepEveryNth(ObservationStep):
    variable: str
    every: int

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        return every_nth(ds, self.variable, self.every)

    def describe(self) -> list[str]:
        return [f"{self.variable}: filtered along its lines, so one row in {self.every} is kept"]

    def code(self) -> list[str]:
        return [
            f"values = ds[{self.variable!r}]",
            "ds = ds.isel({values.dims[0]: values.isnull().values | "
            f"[row % {self.every!r} == 0 for row in range(values.size)]}})",
        ]


@dataclass(frozen=True)
class ConvertGravity(ObservationStep):
    """Anomalies to disturbances, or back, for a run with no reference field to tell them apart.

    They differ by 0.3 mGal for each metre of the geoid, which the built-in field knows well enough.
    `unit` is that of the variable, in mGal.
    """

    variable: str
    held: str
    wanted: str
    unit: float

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        both = ReferenceField.builtin(name="EGM2008").evaluate([self.wanted, self.held], ds)
        values = ds[self.variable] + (both[self.wanted] - both[self.held]).variable / self.unit
        attrs = ds[self.variable].attrs | {"quantity": self.wanted}
        return ds.assign({self.variable: values.assign_attrs(attrs)})

    def describe(self) -> list[str]:
        return [f"{self.variable}: converted to {self.wanted} with the geoid of EGM2008"]

    def code(self) -> list[str]:
        name, held, wanted = map(repr, (self.variable, self.held, self.wanted))
        return [
            f"both = xc.ReferenceField.builtin(name='EGM2008').evaluate([{wanted}, {held}], ds)",
            f"values = ds[{name}] + (both[{wanted}] - both[{held}]).variable / {self.unit!r}",
            f"ds = ds.assign({{{name}: values.assign_attrs(ds[{name}].attrs, quantity={wanted})}})",
        ]


@dataclass(frozen=True)
class DeclareNoise(ObservationStep):
    """A noise that was fitted. `unit` is the variable's."""

    variable: str
    noise: Noise
    unit: str = ""

    def changed(self, ds: xr.Dataset) -> xr.Dataset:
        return declare(ds, self.variable, noise=self.noise)

    def describe(self) -> list[str]:
        noise, unit = self.noise, self.unit
        is_declared = isinstance(noise.white, str)
        parts = ["white as declared" if is_declared else f"{noise.white:g} {unit} white"]
        group = "an arc" if noise.by == "arc" else f"a {str(noise.by).rpartition('_')[2]}"
        if noise.length:
            parts.append(f"{noise.correlated:g} {unit} over {noise.length / 1e3:g} km of {group}")
        if noise.length or noise.offset:
            parts.append(f"{noise.offset:g} {unit} {group}")
        return [f"noise of {self.variable}: {', '.join(parts)} (fitted)"]

    def code(self) -> list[str]:
        return [f"ds = ds.colloc.declare({self.variable!r}, noise=xc.{self.noise!r})"]


@dataclass(frozen=True)
class AssumeLeastNoise(DeclareNoise):
    def describe(self) -> list[str]:
        return [f"assumed of {self.variable}: at least {self.noise.white:g} {self.unit} of noise"]


@dataclass(frozen=True)
class AssumeOffset(DeclareNoise):
    def describe(self) -> list[str]:
        return [
            f"assumed of {self.variable}: an offset from the main survey of about "
            f"{self.noise.offset:g} {self.unit}, or what the data clearly show"
        ]


@dataclass(frozen=True)
class AssumeSharedErrors(DeclareNoise):
    def describe(self) -> list[str]:
        noise, unit = self.noise, self.unit
        groups = f" for each {noise.by}" if noise.by else ""
        return [
            f"assumed of {self.variable}: errors of {noise.correlated:g} {unit} shared over "
            f"{(noise.length or 0) / 1e3:g} km, and an offset of {noise.offset:g} {unit}{groups}; "
            "declare an xc.Noise to replace them"
        ]
