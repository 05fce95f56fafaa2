"""The check from end to end: a result goes in, and comes out with what was found."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from xcolloc.auto.check.departure import Mapped
from xcolloc.auto.check.measuring import Measuring
from xcolloc.auto.check.outcome import WIDENING, Outcome, unchecked
from xcolloc.auto.check.sample import Sample
from xcolloc.covariance.interface import rebuilt_model
from xcolloc.data.conventions.metadata import MODEL, carried, error_name
from xcolloc.data.conventions.reduction import FIELD
from xcolloc.data.conventions.variables import observed
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError, warn, warnings_to
from xcolloc.geometry import Array, Sites
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import GRAVITY_KINDS, Quantity
from xcolloc.support.progress import Progress
from xcolloc.support.threads import small_matrices

_SITES = 40_000


def checked(
    result: xr.Dataset,
    ds: xr.Dataset,
    at: xr.Dataset,
    settings: Settings,
    *,
    quantities: tuple[str, ...],
    terrain_error: Callable[[Sites], Array] | None = None,
    progress: Progress = False,
) -> xr.Dataset:
    """Add the outcome of the check to a result, and widen its errors if they are too small.

    `terrain_error` gives what the result's errors of gravity hold beyond the model's, in mGal.
    """
    try:
        # The run has given the warnings that these rows deserve.
        with warnings_to(lambda message: None), small_matrices():
            outcome = _outcome(result, ds, at, settings, quantities, terrain_error, progress)
        reason = "there are too few data to leave some out"
    except CollocError as error:
        outcome, reason = None, f"the rows could not be solved one by one. {error}"
    if outcome is None:
        return result.assign_attrs(unchecked(reason))
    for doubt in outcome.doubts(settings.stepwise):
        warn(doubt)
    names = [name for name, kind in observed(ds).items() if kind == outcome.quantity]
    result = result.assign_attrs(outcome.attrs(error_name(quantities[0]) in result, _listed(names)))
    for name in map(error_name, quantities if WIDENING in result.attrs else ()):
        result[name] = result[name].copy(data=result[name].data * outcome.widening)
    return result


def _outcome(
    result: xr.Dataset,
    ds: xr.Dataset,
    at: xr.Dataset,
    settings: Settings,
    quantities: tuple[str, ...],
    terrain_error: Callable[[Sites], Array] | None,
    progress: Progress,
) -> Outcome | None:
    problem = settings.problem(ds, progress)
    sites = Target(at).some_sites(_SITES)
    if not (sites.is_placed.any() and len(problem.density.sample)):
        return None
    sample = Sample.near(problem, sites[sites.is_placed])
    quantity = _checked_among(sample, quantities)

    def more_error(rows: Sites) -> Array:
        if terrain_error is None or quantity not in GRAVITY_KINDS:
            return np.zeros(len(rows))
        return terrain_error(rows)

    model = rebuilt_model(carried(result, MODEL) or {})
    measuring = Measuring(problem, model, settings, quantity, more_error)
    mapped = _mapped(result, at, quantity) if quantity.name in quantities else None
    departure = mapped.departure(problem, model, settings) if mapped else 0.0
    has_reference = FIELD in problem.reductions.descriptions
    outcome = Outcome.of(quantity, measuring(sample), departure, has_reference)
    if outcome is None:
        return None
    outcome = replace(outcome, shared_noise=_noise_along_lines(problem, quantity))
    if not outcome.is_blind_to_the_noise:
        return outcome
    lines = replace(measuring, by_lines=True)(sample)
    return replace(outcome, of_lines=Outcome.of(quantity, lines, 0.0, has_reference))


def _checked_among(sample: Sample, quantities: tuple[str, ...]) -> Quantity:
    """The commonest quantity; one that is wanted counts tenfold."""
    counts: dict[Quantity, int] = {}
    for source, rows in (each for part in sample.parts for each in part.by_source()):
        factor = 10 if source.quantity.name in quantities else 1
        counts[source.quantity] = counts.get(source.quantity, 0) + factor * len(rows)
    return max(counts, key=counts.__getitem__, default=sample.parts[0].sources[0].quantity)


def _noise_along_lines(problem: Problem, quantity: Quantity) -> float:
    """The largest. That of an altimeter is the sea's level, which no map of the field wants."""
    own = (s for s in problem.data.sources if s.quantity == quantity and quantity.radial_power)
    noises = (source.shared_noise for source in own)
    return max((noise.correlated for noise in noises if noise and noise.by), default=0.0)


def _listed(names: list[str]) -> str:
    return names[0] + " and its like" * (len(names) > 1)


def _mapped(result: xr.Dataset, at: xr.Dataset, quantity: Quantity) -> Mapped | None:
    """None for a lazy result, which is not computed for this."""
    if result.chunks:
        return None
    target = Target(at)
    values = result[quantity.name].transpose(*target.dims).values.reshape(target.axes)
    some = target.some(_SITES)
    sites, values = some.sites, values[np.ix_(*some.index)].ravel()
    is_known = np.isfinite(values)
    return Mapped(quantity, sites[is_known], values[is_known]) if is_known.any() else None
