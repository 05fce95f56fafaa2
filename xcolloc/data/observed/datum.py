"""Observations brought to one ellipsoid, tide system and normal gravity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcolloc.data.conventions.metadata import NORMAL_FIELD_REMOVED, NORMAL_GRAVITY, storable
from xcolloc.data.conventions.reduction import FIELD
from xcolloc.data.observed.observations import Observations, Source
from xcolloc.data.places.heights import Surface
from xcolloc.ellipsoids import DEFAULT_ELLIPSOID, ellipsoid_shift, normal_gravity_shift, tide_shift
from xcolloc.geometry import METRES_PER_DEGREE
from xcolloc.quantities import GRAVITY_KINDS, NORTH_DEFLECTION, Quantity


def normal_field_attrs(
    quantity: Quantity, normal_gravity: str | None, has_bend: bool, is_residual: bool
) -> dict[str, Any]:
    attrs = storable({NORMAL_GRAVITY: normal_gravity if quantity in GRAVITY_KINDS else None})
    is_concerned = bool(attrs) or (quantity == NORTH_DEFLECTION and has_bend)
    return attrs | ({NORMAL_FIELD_REMOVED: 1} if is_residual and is_concerned else {})


@dataclass(frozen=True)
class Datum:
    """The reference systems of values and heights.

    The first two are for geoid heights. `normal_gravity` is the ellipsoid of gravity anomalies, and
    `heights` the surface that the sites are counted from. `has_bend` is whether a reference field's
    deflections hold the bend of the normal plumb line, which those of old files do not.
    """

    ellipsoid: str
    tide_system: str | None
    normal_gravity: str | None = None
    heights: Surface | None = None
    has_bend: bool = True

    @classmethod
    def common(cls, sources: Sequence[Source]) -> "Datum":
        """Choose a datum where no reference field is given. Residuals keep their ellipsoid."""
        kept = (s.ellipsoid for s in sources if FIELD in s.removed and s.ellipsoid)
        tides = (source.tide_system for source in sources if source.tide_system)
        return cls(next(kept, DEFAULT_ELLIPSOID), next(tides, None))

    def for_sources(self, sources: Sequence[Source], heights: Surface | None) -> "Datum":
        """Add the heights' surface, and the normal gravity of the first variable that names one."""
        normals = (source.normal_gravity for source in sources if source.normal_gravity)
        has_bend = not any(source.lacks_bend for source in sources)
        return replace(self, normal_gravity=next(normals, None), heights=heights, has_bend=has_bend)

    @property
    def has_other_normal_gravity(self) -> bool:
        return self.normal_gravity not in (None, self.ellipsoid)

    def converted(self, observations: Observations) -> Observations:
        """Shift observations to this datum. Residuals were shifted when the field was removed."""
        values = observations.values.copy()
        for source, rows in observations.by_source():
            if FIELD not in source.removed:
                sites = observations.sites[rows]
                values[rows] += self.shift(source, sites.lat, sites.azimuth)
        return observations.with_values(values)

    @property
    def attrs(self) -> dict[str, Any]:
        return storable({"ellipsoid": self.ellipsoid, "tide_system": self.tide_system})

    def attrs_of(self, quantity: Quantity, is_residual: bool) -> dict[str, Any]:
        """Return the attributes by which values of that quantity state their datum."""
        if quantity.is_geoid:
            return self.attrs
        return normal_field_attrs(quantity, self.normal_gravity, self.has_bend, is_residual)

    def shift(self, source: Source, lat: Any, azimuth: Any) -> Any:
        """Return what to add to the source's values. What is not known is taken to agree."""
        if source.normal_gravity and self.normal_gravity:
            return normal_gravity_shift(lat, source.normal_gravity, self.normal_gravity)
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
        """Word the conversions for the result's attributes, so that no assumption is silent."""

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
