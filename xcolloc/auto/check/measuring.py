"""How far the rows that are left out are missed: by the run, and by its rivals."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np

from xcolloc.auto.check.rivals import misses_of_reference, misses_of_splines
from xcolloc.auto.check.sample import Blocks
from xcolloc.collocation.leaving_out import LeftOut, SampleTile
from xcolloc.collocation.tiler.unknowns import Unknowns
from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations, Source, groups_of, label_codes
from xcolloc.geometry import RADIUS, Array, Sites
from xcolloc.pipeline.parameters import Parameters
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import GRAVITY_KINDS, Quantity
from xcolloc.terrain.model import CRUST_DENSITY
from xcolloc.terrain.plate import plate

# Assumed: blunders with less than this share of the squared misses hardly harm a spline.
_WORTH_CLEANING = 0.25
# A parameter with no prior gets one of so many times the spread of the values.
_FREE = 30.0
# Assumed: with fewer cruises than the first, too little would stay to predict one from.
_ENOUGH_GROUPS, _MANY_GROUPS = 3, 15


@dataclass(frozen=True, eq=False)
class Misses:
    """Each array has a row for each observation that was left out, in the unit of its quantity.

    `distances` are metres to the nearest row that stayed. `of_splines` has two more axes: whether
    the values are reduced (first) or not, and the ways to weigh and smooth.
    """

    blocks: Array
    weights: Array
    distances: Array
    is_set_aside: Array
    stated: Array
    of_run: Array
    of_reference: Array
    of_splines: Array

    def __len__(self) -> int:
        return len(self.of_run)

    @property
    def added(self) -> Array:
        """What the run adds to the reference field."""
        return np.asarray(self.of_reference - self.of_run)

    def __getitem__(self, rows: Array) -> "Misses":
        return Misses(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def join(cls, parts: list["Misses"]) -> "Misses":
        parts = [replace(p, blocks=p.blocks * len(parts) + k) for k, p in enumerate(parts)]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


class Part:
    """Some neighbouring observations, which are solved together once for all their quantities."""

    def __init__(
        self, raw: Observations, gap: float, problem: Problem, model: Model, settings: Settings
    ) -> None:
        self.rows, self.blocks = problem.reductions.residuals(raw), Blocks.across(raw.sites, gap)
        self.unreduced = problem.reductions.datum.converted(raw).values
        self.tile = SampleTile(self.rows, problem, model, settings)
        self.is_set_aside = self.tile.excess > settings.alpha * raw.noise**2
        with_offsets = tuple(k for k, s in enumerate(raw.sources) if _has_offsets(s))
        parameters = problem.parameters.for_tiles()
        self.design = Unknowns(parameters, Parameters(), with_offsets, settings.alpha)(raw)
        self.is_bias = ~np.isin(self.design.names, parameters.in_results(self.design.names))

    @cached_property
    def _without_blocks(self) -> LeftOut:
        return self.tile.leave_out(self.blocks.labels)

    def misses(
        self,
        quantity: Quantity,
        terrain_error: Callable[[Sites], Array] | None,
        *,
        has_plate: bool,
    ) -> Misses:
        """Leave out each block."""
        chosen = self.rows.functionals.codes == quantity.code
        misses, stated, _ = (column[chosen] for column in self._without_blocks)
        labels = self.blocks.labels[chosen]
        if terrain_error and quantity in GRAVITY_KINDS:
            stated = np.hypot(stated, terrain_error(self.rows.sites[chosen]))
        return Misses(
            blocks=labels,
            weights=self.blocks.weights[chosen],
            distances=RADIUS * self.blocks.distances[chosen],
            is_set_aside=self.is_set_aside[chosen],
            stated=stated,
            of_run=misses,
            of_reference=self._of_reference(quantity, chosen, labels),
            of_splines=self._of_splines(quantity, chosen, labels, misses, has_plate),
        )

    def misses_of_groups(
        self, quantity: Quantity, of_blocks: Misses, *, with_splines: bool
    ) -> Misses | None:
        """Leave out each whole group that may share errors. Return None if there are no two.

        Without `with_splines` those of the blocks stay, which still tell the blunders.
        """
        chosen = self.rows.functionals.codes == quantity.code
        if (labels := _groups(self.rows[chosen])) is None:
            return None
        folds = np.full(len(chosen), -1)
        folds[chosen] = labels
        misses, stated, _ = (column[chosen] for column in self.tile.leave_out(folds))
        of_reference, of_splines = (
            self._of_reference(quantity, chosen, labels),
            of_blocks.of_splines,
        )
        if with_splines:
            of_splines = self._of_splines(quantity, chosen, labels, misses, has_plate=False)
        effects = self.design.matrix.toarray()[:, self.is_bias] != 0
        counted = np.where(of_blocks.is_set_aside, 1e-6, 1.0)
        for rows in groups_of(labels):
            is_confined = effects[chosen][rows].sum(axis=0) == np.maximum(effects.sum(axis=0), 1)
            offset = np.sum(self.design.sigmas[self.is_bias][is_confined] ** 2)
            # Nobody is asked to know a large offset of a group that is left out.
            if offset > np.mean(stated[rows] ** 2) / 2:
                for column in misses, of_reference, *[of_splines] * with_splines:
                    column[rows] -= np.average(column[rows], axis=0, weights=counted[rows])
                rest = stated[rows] ** 2 - np.nan_to_num(offset, posinf=0.0)
                stated[rows] = np.sqrt(np.where((rest > 0) & (len(rows) > 2), rest, np.nan))
        columns = {"of_run": misses, "of_reference": of_reference, "of_splines": of_splines}
        if labels.max() + 1 < _MANY_GROUPS:
            # One of so few could hide what all the others show, so their pieces are counted.
            labels = labels * (of_blocks.blocks.max() + 1) + of_blocks.blocks
        return replace(of_blocks, blocks=labels, stated=stated, **columns)

    def _effects(self, chosen: Array) -> tuple[Array, float]:
        """Return the usual effect of each parameter on the rows, and the spread of their values."""
        values, design = self.rows.values[chosen], self.design
        spread = 1.48 * np.median(np.abs(values - np.median(values)))
        sigmas = np.nan_to_num(design.sigmas, posinf=_FREE * spread)
        return design.matrix.toarray()[chosen] * sigmas, float(spread)

    def _of_reference(self, quantity: Quantity, chosen: Array, labels: Array) -> Array:
        """Return the field's misses. It gets the run's offsets to solve for, and its blunders."""
        (effects, spread), residuals = self._effects(chosen), self.rows.values[chosen]
        offsets = effects[:, self.is_bias]
        if quantity.is_geoid and effects.any():
            # Nobody holds heights against a field without taking out their level.
            offsets = np.column_stack([offsets, np.full(len(residuals), _FREE * spread)])
            residuals = residuals - np.median(residuals)
        noise = _noise(offsets, spread**2 + self.tile.excess[chosen])
        return misses_of_reference(residuals, labels, noise)

    def _of_splines(
        self, quantity: Quantity, chosen: Array, labels: Array, of_run: Array, has_plate: bool
    ) -> Array:
        """Return the splines' misses. They get the run's offsets, trends, weights and blunders.

        With `has_plate` they also get a Bouguer plate of unknown density.
        """
        rows, blunders = self.rows[chosen], self.tile.excess[chosen]
        effects = self._effects(chosen)[0]
        if has_plate and quantity in GRAVITY_KINDS:
            heights = rows.sites.height - rows.sites.height.mean()
            effects = np.column_stack([effects, plate(CRUST_DENSITY) * heights])
        values = np.column_stack([rows.values, self.unreduced[chosen]])
        splines = partial(misses_of_splines, rows.sites.vectors, values, labels)
        plain = cleaned = splines(_noise(effects, rows.noise**2))
        squares = np.nan_to_num(of_run**2)
        if squares @ self.is_set_aside[chosen] > _WORTH_CLEANING * squares.sum():
            cleaned = splines(_noise(effects, rows.noise**2 + blunders))
        return np.concatenate([plain, cleaned], axis=2)


def _groups(rows: Observations) -> Array | None:
    """Number the passes or cruises if there are enough, and otherwise the lines or surveys."""
    divisions = []
    for name in (name for name in ("arc", "group") if name in rows.columns):
        codes = label_codes(rows.columns[name])[1]
        keys = np.where(codes < 0, np.nan, codes * len(rows.sources) + rows.columns["source"])
        divisions.append(label_codes(keys)[1])
    best = max(divisions, key=lambda labels: min(labels.max() + 1, _ENOUGH_GROUPS), default=None)
    return best if best is not None and best.max() > 0 else None


def _has_offsets(source: Source) -> bool:
    noise = source.shared_noise
    return bool(noise and noise.offset and not source.shared_noise_is_of_heights)


def _noise(effects: Array, variances: Array) -> Array:
    """Return the covariance of independent effects and a white noise, which is never quite 0."""
    least = 1e-5 * max(np.abs(effects).max(initial=0), variances.max() ** 0.5, 1e-4)
    return np.asarray(effects @ effects.T + np.diag(np.maximum(variances, least**2)))
