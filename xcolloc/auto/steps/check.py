"""The step that checks a solved result, and widens its errors if they are too small."""

from dataclasses import dataclass, replace

import numpy as np

from xcolloc.auto.check.departure import Mapped
from xcolloc.auto.check.measuring import Measuring
from xcolloc.auto.check.outcome import WIDENING, Outcome, unchecked
from xcolloc.auto.check.sample import Sample
from xcolloc.auto.steps.base import Step, Work
from xcolloc.auto.steps.results import AddLocalTerrainError
from xcolloc.covariance.interface import rebuilt_model
from xcolloc.data.conventions.metadata import MODEL, carried, error_name
from xcolloc.data.conventions.reduction import FIELD
from xcolloc.data.conventions.variables import observed
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError, warn, warnings_to
from xcolloc.geometry import Array, Sites
from xcolloc.pipeline.problem import Problem
from xcolloc.quantities import GRAVITY_KINDS, Quantity
from xcolloc.support.threads import small_matrices

_SITES = 40_000


@dataclass(frozen=True)
class Check(Step):
    """It is made in each run, with the settings of that run, so a plan does not hold its outcome.

    `local_terrain` is an earlier step, whose errors the check must allow for.
    """

    quantities: tuple[str, ...]
    local_terrain: AddLocalTerrainError | None = None

    def apply(self, work: Work) -> Work:
        try:
            # The run has given the warnings that these rows deserve.
            with warnings_to(lambda message: None), small_matrices():
                outcome = self._outcome(work)
            reason = "there are too few data to leave some out"
        except CollocError as error:
            outcome, reason = None, f"the rows could not be solved one by one. {error}"
        if outcome is None:
            return replace(work, result=work.result.assign_attrs(unchecked(reason)))
        for doubt in outcome.doubts(work.settings.stepwise):
            warn(doubt)
        names = [name for name, kind in observed(work.ds).items() if kind == outcome.quantity]
        result = work.result.assign_attrs(outcome.attrs(work.errors, _listed(names)))
        for name in map(error_name, self.quantities if WIDENING in result.attrs else ()):
            result[name] = result[name].copy(data=result[name].data * outcome.widening)
        return replace(work, result=result)

    def _outcome(self, work: Work) -> Outcome | None:
        problem = work.settings.problem(work.ds, work.progress)
        sites = Target(work.target).some_sites(_SITES)
        if not (sites.is_placed.any() and len(problem.density.sample)):
            return None
        sample = Sample.near(problem, sites[sites.is_placed])
        quantity = self._checked_among(sample)

        def more_error(rows: Sites) -> Array:
            if self.local_terrain is None or quantity not in GRAVITY_KINDS:
                return np.zeros(len(rows))
            return self.local_terrain.beyond_noise(work.ds, rows)

        model = rebuilt_model(carried(work.result, MODEL) or {})
        measuring = Measuring(problem, model, work.settings, quantity, more_error)
        mapped = _mapped(work, quantity) if quantity.name in self.quantities else None
        departure = mapped.departure(problem, model, work.settings) if mapped else 0.0
        has_reference = FIELD in problem.reductions.descriptions
        outcome = Outcome.of(quantity, measuring(sample), departure, has_reference)
        if outcome is None:
            return None
        outcome = replace(outcome, shared_noise=_noise_along_lines(problem, quantity))
        if not outcome.is_blind_to_the_noise:
            return outcome
        lines = replace(measuring, by_lines=True)(sample)
        return replace(outcome, of_lines=Outcome.of(quantity, lines, 0.0, has_reference))

    def _checked_among(self, sample: Sample) -> Quantity:
        """The commonest quantity; one that is wanted counts tenfold."""
        counts: dict[Quantity, int] = {}
        for source, rows in (each for part in sample.parts for each in part.by_source()):
            factor = 10 if source.quantity.name in self.quantities else 1
            counts[source.quantity] = counts.get(source.quantity, 0) + factor * len(rows)
        return max(counts, key=counts.__getitem__, default=sample.parts[0].sources[0].quantity)

    def describe(self) -> list[str]:
        return []

    def code(self) -> list[str]:
        errors = [f"same[{error_name(name)!r}]" for name in self.quantities]
        factor = f"result.attrs[{WIDENING!r}]"
        return [
            f"if {WIDENING!r} in result.attrs:",
            *(f"    {each}.data = {each}.data * {factor}" for each in errors),
        ]


def _noise_along_lines(problem: Problem, quantity: Quantity) -> float:
    """The largest. That of an altimeter is the sea's level, which no map of the field wants."""
    own = (s for s in problem.data.sources if s.quantity == quantity and quantity.radial_power)
    noises = (source.shared_noise for source in own)
    return max((noise.correlated for noise in noises if noise and noise.by), default=0.0)


def _listed(names: list[str]) -> str:
    return names[0] + " and its like" * (len(names) > 1)


def _mapped(work: Work, quantity: Quantity) -> Mapped | None:
    """None for a lazy result, which is not computed for this."""
    if work.result.chunks:
        return None
    target = Target(work.target)
    values = work.result[quantity.name].transpose(*target.dims).values.reshape(target.axes)
    some = target.some(_SITES)
    sites, values = some.sites, values[np.ix_(*some.index)].ravel()
    is_known = np.isfinite(values)
    return Mapped(quantity, sites[is_known], values[is_known]) if is_known.any() else None
