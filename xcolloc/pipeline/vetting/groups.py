"""The rows of a Dataset as plain arrays, in groups that may each have their own mistake."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from xcolloc.data.conventions.metadata import Platform, Trust, declared_platform, trust_in
from xcolloc.data.conventions.reduction import marks_in
from xcolloc.data.conventions.units import unit_factor
from xcolloc.data.conventions.variables import (
    GRAVITY,
    gravity_variables,
    observed,
)
from xcolloc.data.observed.files import FILE, file_names
from xcolloc.data.observed.observations import groups_of, label_codes
from xcolloc.data.places.heights import Surface
from xcolloc.data.places.positions import Positions, check_positions, labels, numeric
from xcolloc.ellipsoids import normal_gravity
from xcolloc.geometry import RADIUS, Array, Index, Sites, as_text, position_hash
from xcolloc.pipeline.vetting.agreement import FEWEST_ROWS, scatter
from xcolloc.quantities import ANOMALY, DISTURBANCE, EARTH, Quantity
from xcolloc.terrain.model import SEA_DENSITY
from xcolloc.terrain.plate import depth_of_water, plate
from xcolloc.tracks.lines import unbroken_runs

# Variables that say which survey a row belongs to.
SURVEY_LABELS = ("survey", "source", FILE)
# More labels than this name stations or short lines, which share no mistake.
_MOST_GROUPS = 200
_OTHER_LABELS = ("cruise", "campaign", "survey_id")
# Those that may tell cruises apart, the likeliest first.
CRUISE_LABELS = (*_OTHER_LABELS, *SURVEY_LABELS)
_SHORTEST_RUN, _MOST_RUNS = 30, 8
# The rows that stand for one group.
SAMPLE = 100
# Assumed: a row that is so many scatters from the middle is a blunder, and tells nothing here.
_BLUNDER = 8.0


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of one variable that have a value and a position. `numbers` are their flat indices.

    `kind` is "gravity" for observed gravity, or else the name of `quantity`. Values are
    in its unit. Heights are in metres: 0 if the Dataset has none, and NaN where one is missing.
    `height_unit` is that in which they were stored, in metres upward.
    """

    variable: str
    kind: str
    quantity: Quantity
    numbers: Array
    sites: Sites
    values: Array
    surface: Surface | None
    height_unit: float
    trust: Trust | None
    platform: Platform | None
    is_residual: bool
    group: str = ""

    @classmethod
    def read(cls, ds: xr.Dataset, name: str, kind: str, quantity: Quantity) -> Self:
        layout, variable = Positions.from_dataset(ds), ds.variables[name]
        columns = layout.columns(ds, variable.dims, blocks=False)
        flat = {role: _flat(columns[role], variable) for role in layout.roles if role in columns}
        check_positions({role: flat[role] for role in ("lon", "lat")})
        factor = unit_factor(variable.attrs.get("units"), quantity.unit, name)
        values = numeric(variable, name).values.ravel() * factor
        numbers = np.flatnonzero(np.isfinite(values + flat["lon"] + flat["lat"]))
        heights = flat.get("height", np.zeros(len(values)))
        sites = Sites(flat["lon"], np.clip(flat["lat"], -90, 90), heights)[numbers]
        return cls(
            name,
            kind,
            quantity,
            numbers,
            sites,
            values[numbers],
            layout.height_surface(ds),
            layout.height_unit(ds),
            trust_in(variable.attrs),
            declared_platform(variable.attrs),
            is_residual=bool(marks_in(variable.attrs)),
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return all the rows of these groups of one variable, in their stored order."""
        numbers, values = (
            np.concatenate([getattr(p, n) for p in parts]) for n in ("numbers", "values")
        )
        sites = Sites.join([part.sites for part in parts])
        return replace(parts[0], numbers=numbers, sites=sites, values=values, group="")[
            np.argsort(numbers)
        ]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Index) -> Self:
        return replace(
            self, numbers=self.numbers[index], sites=self.sites[index], values=self.values[index]
        )

    @property
    def title(self) -> str:
        """The name of these rows in a message."""
        return f"{self.variable!r} in {self.group}" if self.group else repr(self.variable)

    @property
    def width(self) -> float:
        """The diagonal of the box around the rows, in metres."""
        return float(RADIUS * np.linalg.norm(np.ptp(self.sites.vectors, axis=0)))

    @property
    def contents(self) -> tuple[object, ...]:
        """The data that a verdict on these rows depends on."""
        about = self.kind, self.surface, self.height_unit, self.trust, self.platform
        return about, self.sites.lon, self.sites.lat, self.sites.height, self.values

    @property
    def is_aloft(self) -> bool:
        return self.platform in ("aircraft", "satellite")

    @property
    def is_observed_gravity(self) -> bool:
        return self.kind == GRAVITY

    @functools.cached_property
    def anomalies(self) -> Array:
        """The values, less normal gravity if they hold it."""
        if not self.is_observed_gravity:
            return self.values
        lon, lat, height = self.sites.lon, self.sites.lat, self.sites.height
        of_water = 2 * plate(SEA_DENSITY) * depth_of_water(lon, lat, height)
        return np.asarray(self.values - 1e5 * normal_gravity(lat, height, "GRS80") + of_water)

    def moved(self, **columns: Array) -> Self:
        """Return these rows with another `lon`, `lat` or `height`."""
        return replace(self, sites=replace(self.sites, **columns))

    def sample(self, count: int) -> Self:
        """Return a row at each of so many places, whatever the rows' order is."""
        hashes = position_hash(self.sites.lon, self.sites.lat)
        some = np.flatnonzero(hashes <= np.quantile(hashes, min(2 * count / len(self), 1)))
        some = some[np.lexsort([self.values[some], hashes[some]])]
        return self[some[np.unique(hashes[some], return_index=True)[1][:count]]]


def _flat(column: xr.Variable, like: xr.Variable) -> Array:
    return np.broadcast_to(column.values, like.shape).ravel()


def measured_in(ds: xr.Dataset) -> dict[str, tuple[str, Quantity]]:
    """Return the kind and the quantity of each measured variable.

    Other fields count only alone, since beside the Earth's they were made from it.
    """
    is_geometric = Positions.from_dataset(ds).height_surface(ds) == "ellipsoid"
    raw = dict.fromkeys(gravity_variables(ds), (GRAVITY, DISTURBANCE if is_geometric else ANOMALY))
    reduced = {name: (quantity.name, quantity) for name, quantity in observed(ds).items()}
    return {name: pair for name, pair in reduced.items() if pair[1].field == EARTH or not raw} | raw


def divisions_by_label(ds: xr.Dataset, rows: Rows) -> Iterator[list[Rows]]:
    """Yield the groups of each label that tells any rows apart, such as their file or cruise."""
    variable, arc = ds.variables[rows.variable], Positions.from_dataset(ds).arc
    # An altimeter's passes are too many. A file's worth of them makes a run of rows.
    for label in (*SURVEY_LABELS, *_OTHER_LABELS, *([] if rows.quantity.has_datum else [arc])):
        if label not in ds.variables or ds.variables[label].dims != variable.dims:
            continue
        names, codes = label_codes(labels(ds.variables[label].values.ravel()[rows.numbers]))
        codes = np.where(codes < 0, len(names), codes)
        if 1 < len(members := groups_of(codes)) <= _MOST_GROUPS:
            words = as_text(names).tolist()
            words = [file_names(ds).get(word, word) for word in words] if label == FILE else words
            titles = [*(f"{label} {word}" for word in words), f"the rows with no {label}"]
            yield [replace(rows[part], group=titles[codes[part[0]]]) for part in members]


def runs_of(rows: Rows) -> list[Rows]:
    """Cut the rows in their stored order, since surveys that were joined follow one another."""
    count = min(len(rows) // _SHORTEST_RUN, _MOST_RUNS)
    if count < 2 or not len(breaks := _breaks(rows)):
        return []
    even = np.arange(1, count) * len(rows) // count
    cuts = np.unique([breaks[np.argmin(np.abs(breaks - cut))] for cut in even])
    runs = [rows[part] for part in np.split(np.arange(len(rows)), cuts)]
    return [replace(r, group=f"about rows {r.numbers[0]:,} to {r.numbers[-1]:,}") for r in runs]


def _breaks(rows: Rows) -> Array:
    """Find the rows at which a mistake could begin. On a line, it would make the values jump."""
    changes = np.diff(rows.anomalies)
    may_begin = np.ones(len(changes), dtype=bool)
    for line in unbroken_runs(rows.sites.vectors):
        along = slice(line.start, line.stop - 1)
        may_begin[along] = np.abs(changes[along]) > _BLUNDER * scatter(changes[along])
    breaks = 1 + np.flatnonzero(may_begin)
    return np.asarray(breaks[(breaks >= FEWEST_ROWS) & (breaks <= len(rows) - FEWEST_ROWS)])


def sample_of(group: Rows, count: int = SAMPLE) -> Rows:
    """Return some of a group's rows, without blunders."""
    sample = group.sample(count)
    is_kept = np.ones(len(sample), dtype=bool)
    for series in (sample.anomalies, sample.sites.height) if len(sample) >= FEWEST_ROWS else ():
        is_kept &= np.abs(series - np.median(series)) <= _BLUNDER * (scatter(series) or np.inf)
    return sample[is_kept]
