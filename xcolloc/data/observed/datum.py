"""Geoid heights and their slopes, brought to one ellipsoid and tide system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcolloc.data.conventions.metadata import storable
from xcolloc.data.conventions.reduction import FIELD
from xcolloc.data.observed.observations import Observations, Source
from xcolloc.ellipsoids import DEFAULT_ELLIPSOID, ellipsoid_shift, tide_shift
from xcolloc.geometry import METRES_PER_DEGREE


@dataclass(frozen=True)
class Datum:
    """What geoid heights refer to."""

    ellipsoid: str
    tide_system: str | None

    @classmethod
    def common(cls, sources: Sequence[Source]) -> "Datum":
        """For when no reference field is given. Residuals keep the ellipsoid of theirs."""
        kept = (s.ellipsoid for s in sources if FIELD in s.removed and s.ellipsoid)
        tides = (source.tide_system for source in sources if source.tide_system)
        return cls(next(kept, DEFAULT_ELLIPSOID), next(tides, None))

    def converted(self, observations: Observations) -> Observations:
        """Residuals of a reference field were converted when it was removed."""
        values = observations.values.copy()
        for source, rows in observations.by_source():
            if FIELD not in source.removed:
                sites = observations.sites[rows]
                values[rows] += self.shift(source, sites.lat, sites.azimuth)
        return observations.with_values(values)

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
