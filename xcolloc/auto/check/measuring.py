"""How far the rows that are left out are missed: by the run, by its reference, and by a spline."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from xcolloc.auto.check.sample import Blocks, Sample
from xcolloc.auto.check.spline import misses_of_splines
from xcolloc.collocation.tiler.trial import Trial
from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import Observations, groups_of, label_codes
from xcolloc.geometry import RADIUS, Array, Sites
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import Quantity


@dataclass(frozen=True, eq=False)
class Misses:
    """One number for each row that was left out, in the unit of the quantity.

    `distances` are metres to the nearest row that stayed. `of_splines` has a column for each
    smoothing, and `of_mean` is the miss of a part's mean value.
    """

    blocks: Array
    weights: Array
    distances: Array
    is_set_aside: Array
    own: Array
    stated: Array
    of_reference: Array
    of_mean: Array
    of_splines: Array

    def __len__(self) -> int:
        return len(self.own)

    def __getitem__(self, rows: Array) -> "Misses":
        return Misses(*(getattr(self, each.name)[rows] for each in fields(self)))

    def about_their_means(self) -> "Misses":
        """Those of each block, whose offset no rival is asked to know."""
        found = self[np.arange(len(self))]
        for rows in groups_of(self.blocks):
            for each in found.own, found.of_reference, found.of_mean, found.of_splines:
                each[rows] -= each[rows].mean(axis=0)
        return found

    @classmethod
    def join(cls, parts: list["Misses"]) -> "Misses":
        return cls(
            *(np.concatenate([getattr(p, each.name) for p in parts]) for each in fields(cls))
        )


@dataclass(frozen=True, eq=False)
class Measuring:
    """`more_error` gives that which the result's errors hold at some rows, beyond the model's.

    With `by_lines`, the groups that share a noise are left out whole, in place of blocks.
    """

    problem: Problem
    model: Model
    settings: Settings
    quantity: Quantity
    more_error: Callable[[Sites], Array]
    by_lines: bool = False

    def __call__(self, sample: Sample) -> Misses | None:
        found = []
        for number, raw in enumerate(sample.parts):
            if np.sum(raw.functionals.codes == self.quantity.code) < 2:
                continue
            rows = self.problem.reductions.residuals(raw)
            trial = Trial(self.model, rows, self.problem.parameters, self.settings)
            found.append(self._misses(trial, raw, rows, sample.gap, number))
        return Misses.join(found) if found else None

    def _misses(
        self, trial: Trial, raw: Observations, rows: Observations, gap: float, number: int
    ) -> Misses:
        own = rows.functionals.codes == self.quantity.code
        blocks, sites = Blocks.across(rows.sites, gap), rows.sites[own]
        labels = label_codes(rows.columns["group"])[1] if self.by_lines else blocks.labels
        misses, stated = trial.left_out(labels)
        values = (self.problem.reductions.datum.converted(raw).values - trial.biases)[own]
        of_reference = (rows.values - trial.biases)[own]
        if self.quantity.is_geoid and trial.biases[own].any():
            # So few rows hardly fix the offset of heights, and the rival must not pay for that.
            of_reference = of_reference - of_reference.mean()
        found = Misses(
            number * 2**20 + labels[own] + 1,
            blocks.weights[own],
            RADIUS * blocks.distances[own],
            trial.is_set_aside[own],
            misses[own],
            np.hypot(stated[own], self.more_error(sites)),
            of_reference,
            values - values.mean(),
            misses_of_splines(sites.vectors, values, labels[own]).T,
        )
        return found.about_their_means() if self.by_lines else found
