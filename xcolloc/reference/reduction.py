"""Remove and restore, and geoid heights brought to one ellipsoid and tide system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.metadata import REFERENCE, REMOVED, carried, storable
from xcolloc.data.observations import Observations, Source
from xcolloc.data.positions import Positions, own_target
from xcolloc.data.variables import position_columns, sources_of, value_factor
from xcolloc.data.write_back import changed_by
from xcolloc.ellipsoids import DEFAULT_ELLIPSOID, ellipsoid_shift, tide_shift
from xcolloc.errors import CollocError
from xcolloc.geometry import METRES_PER_DEGREE
from xcolloc.reference.field import ReferenceField
from xcolloc.reference.synthesis import Potential


@dataclass(frozen=True)
class Datum:
    """What geoid heights refer to, and the checksum of the field that residuals are left from."""

    ellipsoid: str
    tide_system: str | None
    checksum: str | None

    @classmethod
    def common(cls, sources: Sequence[Source], field: ReferenceField | None) -> "Datum":
        if field is not None and not isinstance(field, ReferenceField):
            raise CollocError(
                f"reference is {field!r}; give an xc.ReferenceField, or None for the ellipsoid."
            )
        marks = {source.removed for source in sources}
        if field is not None:
            datum = cls(field.ellipsoid, field.tide_system, field.checksum)
        else:
            kept = [source for source in sources if source.removed and source.ellipsoid]
            tides = next((source.tide_system for source in sources if source.tide_system), None)
            ellipsoid = kept[0].ellipsoid if kept else None
            datum = cls(
                ellipsoid or DEFAULT_ELLIPSOID, tides, max(mark or "" for mark in marks) or None
            )
            if len(marks) > 1:
                raise CollocError(
                    "A reference field is removed from some variables and not from others, or "
                    "different ones are. Pass it as reference=, or restore it first."
                )
        datum.require_fits(sources)
        return datum

    def require_fits(self, sources: Sequence[Source]) -> None:
        for source in sources:
            if source.removed not in (None, self.checksum):
                raise CollocError(
                    f"A different reference field was removed from {source.name!r} (see "
                    "ds.colloc.reference). Use that field, or restore it first."
                )

    @property
    def attrs(self) -> dict[str, Any]:
        return storable({"ellipsoid": self.ellipsoid, "tide_system": self.tide_system})

    def shift(self, source: Source, lat: Any, azimuth: Any) -> Any:
        """What to add to the source's heights or slopes. What is not known is taken to agree."""
        if not source.quantity.needs_azimuth:
            return self._height_shift(source, lat)
        rise = self._height_shift(source, lat + 0.01) - self._height_shift(source, lat - 0.01)
        return rise * np.cos(np.radians(azimuth)) * 1e6 / (0.02 * METRES_PER_DEGREE)

    def _height_shift(self, source: Source, lat: Any) -> Any:
        shift: Any = 0.0
        if source.ellipsoid not in (None, self.ellipsoid) and source.ellipsoid:
            shift = shift + ellipsoid_shift(lat, source.ellipsoid, self.ellipsoid)
        if source.tide_system and self.tide_system and source.tide_system != self.tide_system:
            shift = shift + tide_shift(lat, source.tide_system, self.tide_system)
        return shift

    def describe(self, sources: Sequence[Source]) -> str | None:
        """For the result's attributes, so that no assumption is silent."""

        def step(what: str, given: str | None, wanted: str | None) -> str:
            if given is None or wanted is None:
                return f"{what} not known for both, left as it is"
            return f"{what} {given}" + ("" if given == wanted else f" converted to {wanted}")

        notes = [
            f"{source.name}: {step('ellipsoid', source.ellipsoid, self.ellipsoid)}; "
            f"{step('tide system', source.tide_system, self.tide_system)}"
            for source in sources
            if source.quantity.has_datum
        ]
        return ". ".join(notes) or None


def residuals(
    observations: Observations, datum: Datum, potential: Potential | None
) -> Observations:
    values = observations.values.copy()
    for source, rows in observations.by_source():
        if source.removed is None:
            sites = observations.sites[rows]
            values[rows] += datum.shift(source, sites.lat, sites.azimuth)
            if potential is not None:
                values[rows] -= potential(observations.functionals[rows])
    return observations.with_values(values)


def remove(ds: xr.Dataset, field: ReferenceField) -> xr.Dataset:
    """Subtract a reference field from every observed variable, and mark that it is done.

    Geoid heights are first converted to the field's ellipsoid and tide system. A variable that
    the field is already removed from stays as it is.
    """
    sources, datum = _sources_and_datum(ds, field)
    changed = {}
    for source in (source for source in sources if source.removed is None):
        places = position_columns(ds, Positions.of(ds), source)
        lat, azimuth = (
            places[role].squeeze() if role in places else None for role in ("lat", "azimuth")
        )
        change = -_field_values(ds, source, field) + datum.shift(source, lat, azimuth)
        attrs = {REMOVED: field.checksum} | (datum.attrs if source.quantity.has_datum else {})
        if source.tide_system is None:
            attrs.pop("tide_system", None)
        changed[source.name] = _changed(ds, source, change, attrs)
    return ds.assign(changed).assign_coords({REFERENCE: field._carrier})


def restore(ds: xr.Dataset, field: ReferenceField) -> xr.Dataset:
    """Add a reference field back to the variables that it was removed from.

    Residuals that were made elsewhere carry no mark; the field is added to all of them.
    """
    sources, _ = _sources_and_datum(ds, field)
    marked = [source for source in sources if source.removed]
    if not marked and (carried(ds, REFERENCE) or {}).get("checksum"):
        raise CollocError(
            "These values already contain their reference field, so there is nothing to restore. "
            f"To add one all the same, drop the coordinate {REFERENCE!r} first."
        )
    changed = {}
    for source in marked or sources:
        attrs = field._datum if source.quantity.has_datum else {}
        variable = _changed(ds, source, _field_values(ds, source, field), storable(attrs))
        variable.attrs.pop(REMOVED, None)
        changed[source.name] = variable
    return ds.assign(changed).assign_coords({REFERENCE: field._carrier})


def _sources_and_datum(ds: xr.Dataset, field: ReferenceField) -> tuple[tuple[Source, ...], Datum]:
    if field is None:
        raise CollocError("The field is None; give an xc.ReferenceField.")
    sources = sources_of(ds)
    return sources, Datum.common(sources, field)


def _field_values(ds: xr.Dataset, source: Source, field: ReferenceField) -> xr.Variable:
    name = source.quantity.name
    return field.evaluate(name, own_target(ds, source.name)).variables[name]


def _changed(
    ds: xr.Dataset, source: Source, change: xr.Variable, attrs: dict[str, Any]
) -> xr.Variable:
    return changed_by(
        ds, source.name, change / value_factor(ds, source.name, source.quantity), attrs
    )
