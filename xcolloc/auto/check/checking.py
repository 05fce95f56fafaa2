"""The check from end to end: a result goes in, and comes out with what was found."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xcolloc.auto.check.departure import TARGET_SITES, departure_of_map
from xcolloc.auto.check.limits import untested
from xcolloc.auto.check.measuring import Part
from xcolloc.auto.check.outcome import (
    RATIO,
    REFERENCE_RMS,
    RMS,
    SHARE,
    SHRINKING,
    SPLINE_RMS,
    WIDENING,
    Finding,
    Outcome,
)
from xcolloc.auto.check.sample import Sample
from xcolloc.auto.check.shrinking import shrunk
from xcolloc.covariance.interface import isotropic, model_in
from xcolloc.data.conventions.bands import is_band
from xcolloc.data.conventions.draws import draws_name
from xcolloc.data.conventions.metadata import CHECK, error_name
from xcolloc.data.conventions.reduction import FIELD
from xcolloc.data.observed.observations import Observations
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError, warn, warnings_to
from xcolloc.filters import is_on_a_line
from xcolloc.geometry import Array, Sites
from xcolloc.pipeline.added_draws import with_scaled_error
from xcolloc.pipeline.parameters import Bias, HeightTrend
from xcolloc.pipeline.problem import Problem
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import GRAVITY_KINDS, Quantity, quantity_named
from xcolloc.support.progress import Progress
from xcolloc.support.threads import map_threads, small_matrices
from xcolloc.terrain.model import CRUST_DENSITY
from xcolloc.terrain.plate import plate

# Assumed: a quantity with fewer rows in the common sample gets one of its own.
_ENOUGH_ROWS = 100
# Experiment (the benchmarks "drawn" and "scoreboard"): sound maps keep within a third of this.
_FAR_FROM_ITS_DATA = 1.5
# Assumed: a noise of under this share of a spline's miss cannot be why the spline wins.
_SOME_OF_A_MISS = 0.5
_TOO_FEW = "there are too few data to leave some out"
_LINES_LOSE = (
    "Whole lines were left out. Signal is probably taken for their noise: declare a smaller "
    "xc.Noise."
)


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
    """Add the outcome of the check to a result, and put right what it clearly finds.

    A result that is behind the reference field is shrunk toward it, and errors that are too small
    are widened. `terrain_error` gives what its errors of gravity hold beyond the model's, in mGal.
    """
    try:
        # The run has given the warnings that these rows deserve.
        with warnings_to(lambda message: None), small_matrices():
            problem = settings.problem(ds, progress)
            check = _Check(result, Target(at), problem, settings, quantities, terrain_error)
            by_quantity = check.findings()
            findings = list(filter(None, by_quantity.values()))
            behind = check.behind_the_field(findings)
            may_shrink = behind and not (check.keeps_a_level or behind.is_predictable)
            shrinking = behind.shrinking if behind and may_shrink else None
            findings = [finding.after_shrinking(shrinking) for finding in findings]
            # What was wrong with a result that is shrunk has been put right.
            messages = [text for f in findings if not shrinking for text in check.warnings(f)]
    except CollocError as error:
        return _unchecked(result, f"the rows could not be solved one by one. {error}")
    if not findings:
        return _unchecked(result, _TOO_FEW)
    if behind and not shrinking and (lost := behind.lost_to_reference()):
        raise CollocError(lost)
    for message in messages:
        warn(message)
    lines = []
    if behind and shrinking:
        result = shrunk(result, at, problem.reductions, quantities, shrinking)
        result = result.assign_attrs({SHRINKING: shrinking.factor, SHARE: shrinking.share})
        lines.append(behind.line_of_shrinking(shrinking))
    judged = {finding.quantity: finding for finding in findings}
    for quantity in by_quantity:
        names = [s.name for s in problem.data.sources if s.quantity.code == quantity.code]
        name = names[0] + " and its like" * (len(names) > 1)
        none = [f"check: none of {name}, since {_TOO_FEW}"]
        lines += judged[quantity].lines(name) if quantity in judged else none
    for finding in findings:
        suffix = f"_{finding.quantity.name}" * (finding is not findings[0])
        result = result.assign_attrs({key + suffix: n for key, n in finding.numbers().items()})
    limits = untested(ds, problem.data.sources, has_groups=any(f.groups for f in findings))
    lines += [f"check: it cannot test {limit}" for limit in limits]
    result = result.assign_attrs({CHECK: "\n".join(lines)})
    has_errors = error_name(quantities[0]) in result or draws_name(quantities[0]) in result
    return _widened(result, quantities, findings) if has_errors else result


def _widened(result: xr.Dataset, wanted: tuple[str, ...], findings: list[Finding]) -> xr.Dataset:
    """Widen the errors and the draws, and add the lines that say so.

    The main quantity shapes the whole map, so its factor holds for all. Another may be observed
    in one corner only, and speaks just for its like.
    """
    lines, factors, common = [result.attrs[CHECK]], {}, findings[0].widening
    if common > 1:
        factors[WIDENING] = common
        lines.append(f"check: the errors were too small, and are widened {common:g} times")
    for name in wanted:
        alike = [f.widening for f in findings if _are_alike(f.quantity, quantity_named(name))]
        if (factor := max([common, *alike])) > 1:
            result = with_scaled_error(result, name, factor)
        if factor > common:
            factors[f"{WIDENING}_{name}"] = factor
            lines.append(f"check: the errors of {name} are widened {factor:g} times in all")
    return result.assign_attrs({**factors, CHECK: "\n".join(lines)})


def _are_alike(one: Quantity, other: Quantity) -> bool:
    return one.code == other.code or (one in GRAVITY_KINDS and other in GRAVITY_KINDS)


def _unchecked(result: xr.Dataset, reason: str) -> xr.Dataset:
    numbers = dict.fromkeys((RMS, RATIO, REFERENCE_RMS, SPLINE_RMS), np.nan)
    return result.assign_attrs(numbers | {CHECK: f"check: none, since {reason}"})


@dataclass(eq=False)
class _Check:
    result: xr.Dataset
    target: Target
    problem: Problem
    settings: Settings
    wanted: tuple[str, ...]
    terrain_error: Callable[[Sites], Array] | None

    def __post_init__(self) -> None:
        self._model = model_in(self.result)
        sites, heights = self.target.some_sites(TARGET_SITES), self.problem.coverage.sample.height
        self._sites = sites[sites.is_placed]
        # A plate helps to grid gravity on the ground, but not to continue or to convert it.
        low, high = heights.min(initial=np.inf), heights.max(initial=-np.inf)
        is_level = (low <= self._sites.height) & (self._sites.height <= high)
        wants_gravity = any(quantity_named(name) in GRAVITY_KINDS for name in self.wanted)
        self._has_plate = wants_gravity and bool(is_level.sum() > len(is_level) / 2)
        self._parts: dict[Quantity, list[Part]] = {}

    def findings(self) -> dict[Quantity, Finding | None]:
        """Check each observed quantity, the commonest first. One that is wanted counts tenfold."""
        if not (len(self._sites) and len(self.problem.coverage.sample)):
            return {}
        sample = Sample(self.problem, self._sites)
        common = self._solved(sample.parts(), sample.gap)
        counts = Counter(code for part in common for code in part.rows.functionals.codes.tolist())
        ranks = {
            quantity: counts[quantity.code] * (10 if quantity.name in self.wanted else 1)
            for quantity in self.problem.data.quantities
        }
        for quantity in sorted(ranks, key=ranks.__getitem__, reverse=True):
            self._parts[quantity] = common
            if counts[quantity.code] < _ENOUGH_ROWS and len(common) > 1:
                self._parts[quantity] = self._solved(sample.parts_around(quantity), sample.gap)
        return {quantity: self._finding(quantity) for quantity in self._parts}

    def _solved(self, parts: list[Observations], gap: float) -> list[Part]:
        return map_threads(
            lambda rows: Part(rows, gap, self.problem, self._model, self.settings), parts
        )

    def _finding(self, quantity: Quantity) -> Finding | None:
        has_reference = FIELD in self.problem.reductions.descriptions
        parts = [
            p
            for p in self._parts[quantity]
            if np.sum(p.rows.functionals.codes == quantity.code) > 1
        ]
        measure = partial(
            Part.misses,
            quantity=quantity,
            terrain_error=self.terrain_error,
            has_plate=self._has_plate,
        )
        of_blocks = dict(zip(parts, map_threads(measure, parts), strict=True))
        if not (blocks := Outcome.from_misses(quantity, [*of_blocks.values()], has_reference)):
            return None
        noises = [s.shared_noise for s in self.problem.data.sources if s.quantity == quantity]
        along_lines = max((noise.correlated for noise in noises if noise and noise.by), default=0)
        for rows in (part.rows for part in of_blocks):
            # A filter makes white noise as smooth as that.
            is_smooth = is_on_a_line(rows.sites) & (rows.functionals.codes == quantity.code)
            if is_smooth.any():
                along_lines = max(along_lines, float(np.median(rows.noise[is_smooth])))
        # That of an altimeter is the sea's level, which no map of the field wants.
        along_lines *= quantity.radial_power > 0
        is_blind = blocks.is_blind_to(along_lines)

        def by_groups(with_splines: bool) -> Outcome | None:
            misses = (
                part.misses_of_groups(quantity, misses, with_splines=with_splines)
                for part, misses in of_blocks.items()
            )
            return Outcome.from_misses(quantity, [*filter(None, misses)], has_reference)

        # Splines take most of the time, and are asked only where they can decide something.
        finding = Finding(blocks, by_groups(is_blind), along_lines)
        if finding.groups and finding.behind_the_field is finding.groups and not is_blind:
            return Finding(blocks, by_groups(True), along_lines)
        return finding

    def behind_the_field(self, findings: list[Finding]) -> Outcome | None:
        """Find a test that the run loses to the field, of the main quantity or of a wanted one."""
        wanted = [quantity_named(name) for name in self.wanted]
        lost = (
            finding.behind_the_field
            for finding in findings
            if finding is findings[0] or any(_are_alike(finding.quantity, q) for q in wanted)
        )
        return next(filter(None, lost), None)

    @property
    def keeps_a_level(self) -> bool:
        """True if the result keeps a level of the data, which shrinking would falsify."""
        has_heights = any(quantity.is_geoid for quantity in self.problem.data.quantities)
        is_smooth = any(not quantity_named(name).radial_power for name in self.wanted)
        parameters = self.problem.parameters.items
        has_level = any(isinstance(item, Bias) and item.in_result for item in parameters)
        return has_level or (has_heights and is_smooth)

    def _blame_on_hills(self, outcome: Outcome) -> str | None:
        """Beside other wanted quantities, gravity gets no trend with height."""
        problem = self.problem
        has_hills = problem.reductions.has_terrain or any(
            isinstance(item, HeightTrend) for item in problem.parameters.items
        )
        is_hilly = (
            plate(CRUST_DENSITY) * problem.coverage.sample.height.std() > outcome.numbers()[RMS]
        )
        if self._has_plate and len(self.wanted) > 1 and is_hilly and not has_hills:
            return "Gravity probably follows the hills. Give terrain=, or estimate gravity alone."
        return None

    def warnings(self, finding: Finding) -> list[str]:
        quantity, problem, blocks = finding.quantity, self.problem, finding.blocks
        if finding.is_blind and finding.groups:
            # In the blocks, a spline gains by predicting the noise of the lines.
            could_explain = finding.groups.is_blind_to(finding.noise_along_lines / _SOME_OF_A_MISS)
            lost = finding.groups.lost_to_spline(_LINES_LOSE) if could_explain else None
        else:
            lost = blocks.lost_to_spline(self._blame_on_hills(blocks))
        lost = blocks.lost_to_reference() or lost
        too_large = [outcome.errors_too_large() for outcome in finding.outcomes]
        messages = [lost, too_large[-1] if all(too_large) and not finding.is_blind else None]
        run = problem, isotropic(self._model), self.settings
        is_mapped = quantity.name in self.wanted and not self.result.chunks
        is_mapped = is_mapped and not is_band(self.result, quantity.name)
        departure = departure_of_map(self.result, self.target, quantity, *run) if is_mapped else 0
        if departure > _FAR_FROM_ITS_DATA:
            messages.append(
                f"The map leaves its own data by {departure:.1f} times what their noise allows. "
                "Its cells may be too coarse: leave the cap and the tiles' size at their defaults, "
                "or map the roughest part by itself."
            )
        return [message for message in messages if message]
