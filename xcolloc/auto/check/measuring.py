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
        by_lines: bool,
        has_plate: bool,
    ) -> Misses:
        """Leave out each block, or with `by_lines` each group that shares a noise."""
        chosen = self.rows.functionals.codes == quantity.code
        labels = label_codes(self.rows.columns["group"])[1] if by_lines else self.blocks.labels
        misses, stated, _ = self.tile.leave_out(labels) if by_lines else self._without_blocks
        misses, stated, labels = misses[chosen], stated[chosen], labels[chosen]
        if terrain_error and quantity in GRAVITY_KINDS:
            stated = np.hypot(stated, terrain_error(self.rows.sites[chosen]))
        of_reference, of_splines = self._rivals(quantity, chosen, labels, misses, has_plate)
        for line in groups_of(labels) if by_lines else ():
            # Nobody is asked to know the offset of a line that is left out.
            for column in misses, of_reference, of_splines:
                column[line] -= column[line].mean(axis=0)
        return Misses(
            blocks=labels,
            weights=self.blocks.weights[chosen],
            distances=RADIUS * self.blocks.distances[chosen],
            is_set_aside=self.is_set_aside[chosen],
            stated=stated,
            of_run=misses,
            of_reference=of_reference,
            of_splines=of_splines,
        )

    def _rivals(
        self, quantity: Quantity, chosen: Array, labels: Array, of_run: Array, has_plate: bool
    ) -> tuple[Array, Array]:
        """Return the misses of the reference field and of the splines.

        Both get the run's offsets to solve for, and may drop its blunders. A spline also gets the
        weights and the trends, and with `has_plate` a Bouguer plate of unknown density.
        """
        rows, design, blunders = self.rows[chosen], self.design, self.tile.excess[chosen]
        level = np.median(rows.values)
        spread = 1.48 * np.median(np.abs(rows.values - level))
        effects = design.matrix.toarray()[chosen] * np.nan_to_num(
            design.sigmas, posinf=_FREE * spread
        )
        offsets, residuals = effects[:, self.is_bias], rows.values
        if quantity.is_geoid and effects.any():
            # Nobody holds heights against a field without taking out their level.
            offsets = np.column_stack([offsets, np.full(len(rows), _FREE * spread)])
            residuals = residuals - level
        of_reference = misses_of_reference(residuals, labels, _noise(offsets, spread**2 + blunders))

        if has_plate and quantity in GRAVITY_KINDS:
            heights = rows.sites.height - rows.sites.height.mean()
            effects = np.column_stack([effects, plate(CRUST_DENSITY) * heights])
        values = np.column_stack([rows.values, self.unreduced[chosen]])
        splines = partial(misses_of_splines, rows.sites.vectors, values, labels)
        plain = cleaned = splines(_noise(effects, rows.noise**2))
        squares = np.nan_to_num(of_run**2)
        if squares @ self.is_set_aside[chosen] > _WORTH_CLEANING * squares.sum():
            cleaned = splines(_noise(effects, rows.noise**2 + blunders))
        return of_reference, np.concatenate([plain, cleaned], axis=2)


def _has_offsets(source: Source) -> bool:
    noise = source.shared_noise
    return bool(noise and noise.offset and not source.shared_noise_is_of_heights)


def _noise(effects: Array, variances: Array) -> Array:
    """Return the covariance of independent effects and a white noise, which is never quite 0."""
    least = 1e-5 * max(np.abs(effects).max(initial=0), variances.max() ** 0.5, 1e-4)
    return np.asarray(effects @ effects.T + np.diag(np.maximum(variances, least**2)))
