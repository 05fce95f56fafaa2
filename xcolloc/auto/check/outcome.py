"""What the misses mean, in numbers and in words."""

from dataclasses import dataclass, replace

import numpy as np

from xcolloc.auto.check.measuring import Misses
from xcolloc.auto.check.sample import FEWEST_BLOCKS
from xcolloc.auto.check.shrinking import Shrinking
from xcolloc.geometry import Array, rms
from xcolloc.quantities import Quantity

# The attributes of a result.
WIDENING, SHRINKING, SHARE = "check_widening", "check_shrinking", "check_signal_share"
RMS, RATIO, REFERENCE_RMS = "check_rms", "check_ratio", "check_reference_rms"
SPLINE_RMS = "check_spline_rms"
OF_GROUPS = {key: key.replace("check", "check_group") for key in (RMS, RATIO, REFERENCE_RMS)}

# Assumed: fewer rows say nothing of the errors.
_FEWEST_ROWS = 10
# Assumed: a miss of more than so many of its errors counts as no more.
_WORST = 6.0
# Assumed: errors that are too small by this factor matter, and so does a rival that is better by
# the second, if the blocks agree on it to so many standard deviations.
_TOO_SMALL, _CLEARLY_BETTER, _SURE = 1.15, 1.25, 2.0
# Assumed: a run is shrunk if under this share of what it adds to the reference field is borne out,
# and its misses are so many times what they then become.
_HARDLY_AHEAD, _WORTH_SHRINKING = 0.6, 1.02
# Assumed: groups share errors if this share of their rows, which the others predict best, is missed
# by so many times the stated error.
_BEST_PREDICTED, _CONTRADICTED = 0.1, 2.0
# Assumed: errors that are too large by this factor mislead.
_TOO_LARGE = 2.0
# Assumed: if this share of the squared misses is at rows set aside, those were no blunders.
_MOSTLY = 0.5


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome judges the misses of one quantity, from which the blunders have been dropped."""

    quantity: Quantity
    misses: Misses
    blunders: int
    has_reference: bool

    @classmethod
    def from_misses(
        cls, quantity: Quantity, parts: list[Misses], has_reference: bool
    ) -> "Outcome | None":
        """Return None for too few. A blunder is set aside, and no spline predicts it either."""
        if not parts:
            return None
        misses = Misses.join(parts)
        misses = misses[np.isfinite(misses.of_run + misses.stated + misses.of_splines.sum((1, 2)))]
        nearest = np.abs(misses.of_splines).min(axis=(1, 2))
        is_blunder = misses.is_set_aside & (nearest > np.abs(misses.of_run) / 2)
        misses = misses[~is_blunder & (misses.weights > 0)]
        if len(np.unique(misses.blocks)) < FEWEST_BLOCKS or len(misses) < _FEWEST_ROWS:
            return None
        return cls(quantity, misses, int(is_blunder.sum()), has_reference)

    def _best(self, splines: Array) -> Array:
        splines = splines.reshape(len(splines), -1)
        return splines[:, np.argmin(self.misses.weights @ splines**2)]

    def _rms(self, values: Array) -> float:
        return float(np.sqrt(np.average(values**2, weights=self.misses.weights)))

    def is_blind_to(self, noise_along_lines: float) -> bool:
        """Tell whether that noise could be far too large, and the blocks not show it.

        The rest of a line predicts its noise in a block, though the map leaves that noise out.
        """
        return noise_along_lines > min(
            map(self._rms, [self.misses.of_run, self._best(self.misses.of_splines)])
        )

    def _by_block(self, values: Array) -> Array:
        blocks = np.unique(self.misses.blocks, return_inverse=True)[1]
        return np.bincount(blocks, self.misses.weights * values)

    def _is_sure(self, values: Array) -> bool:
        """Tell whether their sum is positive, and not through a few blocks alone."""
        sums = self._by_block(values)
        return bool(sums.sum() > _SURE * np.linalg.norm(sums))

    def _exceeds(self, larger: Array, smaller: Array, factor: float) -> bool:
        """Tell whether one rms is surely the larger, and so many times the other."""
        is_sure = self._is_sure(larger**2 - smaller**2)
        return is_sure and self._rms(larger) > factor * self._rms(smaller)

    @property
    def _ratios(self) -> Array:
        ratios = np.abs(self.misses.of_run) / self.misses.stated
        return np.asarray(np.minimum(ratios, _WORST * max(1.48 * float(np.median(ratios)), 1.0)))

    @property
    def widening(self) -> float:
        are_too_small = self._exceeds(self._ratios, np.ones(len(self.misses)), _TOO_SMALL)
        return float(f"{self._rms(self._ratios):.2g}") if are_too_small else 1.0

    @property
    def shrinking(self) -> Shrinking | None:
        """How to shrink the run, if too little of what it adds to the field is borne out.

        With under a half, the run is behind the field alone.
        """
        misses, added = self.misses, self.misses.added
        if not (self.has_reference and (size := misses.weights @ added**2)):
            return None
        best = (misses.weights * added) @ misses.of_reference / size
        at_best = misses.of_reference - best * added
        is_worth_it = self._rms(misses.of_run) > _WORTH_SHRINKING * self._rms(at_best)
        if not (best < _HARDLY_AHEAD and is_worth_it and self._is_sure(-added * misses.of_run)):
            return None
        doubt = np.linalg.norm(self._by_block(added * at_best)) / size
        # The test was failed, so what is left of the gain is more likely chance than signal.
        share = np.clip(max(best - 1.5 * doubt, doubt / 2), 1e-4, 1)
        numbers = max(best - (_SURE + 1) * doubt, 0), share
        return Shrinking(*(float(f"{number:.2g}") for number in numbers))

    @property
    def is_contradicted(self) -> bool:
        """True if the rows are missed even where the rest claim to know them, as at crossings."""
        stated = self.misses.stated
        is_known = stated <= np.quantile(stated, _BEST_PREDICTED)
        return rms(self._ratios[is_known]) > _CONTRADICTED

    @property
    def is_predictable(self) -> bool:
        """True if a spline is far ahead of the field, so that the rows hold more than noise."""
        spline = self._best(self.misses.of_splines)
        return self._exceeds(self.misses.of_reference, spline, _CLEARLY_BETTER)

    def after_shrinking(self, shrinking: Shrinking) -> "Outcome":
        added = self.misses.added
        of_run = self.misses.of_reference - shrinking.factor * added
        stated = np.hypot(shrinking.share**0.5 * self.misses.stated, shrinking.lost * added)
        noise = np.sqrt(max(self._rms(of_run) ** 2 - self._rms(stated) ** 2, 0))
        stated = np.hypot(stated, noise)
        return replace(self, misses=replace(self.misses, of_run=of_run, stated=stated))

    def numbers(self) -> dict[str, float]:
        """Return the attributes, rounded so that they depend on neither chunks nor order."""
        misses = self.misses
        columns = {
            RMS: misses.of_run,
            RATIO: self._ratios,
            REFERENCE_RMS: np.where(self.has_reference, misses.of_reference, np.nan),
            SPLINE_RMS: self._best(misses.of_splines),
        }
        return {key: float(f"{self._rms(column):.3g}") for key, column in columns.items()}

    def lines(self, name: str, *, with_reference: bool) -> list[str]:
        """Put the numbers into words. `name` is that of the user's variable."""
        numbers, unit = self.numbers(), self.quantity.unit_in_words
        distance = float(f"{np.median(self.misses.distances):.2g}")
        reference = f"the reference field alone misses by {numbers[REFERENCE_RMS]:g}, and "
        reference *= self.has_reference and with_reference
        return [
            f"check: {len(self.misses):,} values of {name}, left out {distance:,g} m from "
            f"the rest, are missed by {numbers[RMS]:g} {unit}, {numbers[RATIO]:.2f} times the "
            "stated error" + f" (blunders set aside: {self.blunders:,})" * bool(self.blunders),
            f"check: for comparison, {reference}a spline misses by {numbers[SPLINE_RMS]:g} {unit}",
        ]

    def line_of_groups(self) -> str:
        numbers = self.numbers()
        reference = f", and the reference field alone misses by {numbers[REFERENCE_RMS]:g}"
        return (
            f"check: whole lines, cruises or surveys that are left out are missed by "
            f"{numbers[RMS]:g} {self.quantity.unit_in_words}, {numbers[RATIO]:.2f} times the "
            "stated error"
        ) + reference * self.has_reference

    def line_of_shrinking(self, shrinking: Shrinking) -> str:
        numbers = self.numbers()
        return (
            f"check: left-out {self.quantity.name} was missed by {numbers[RMS]:g} "
            f"{self.quantity.unit_in_words}, against {numbers[REFERENCE_RMS]:g} with the "
            f"reference field alone. So the result keeps only {shrinking.factor:.0%} of what the "
            "data add to that field, and the rest is taken for noise"
        )

    def lost_to_reference(self) -> str | None:
        if not (self.has_reference and (beats := self._beats(self.misses.of_reference))):
            return None
        return (
            f"The reference field alone {beats} The model or the noise does not suit them. Let "
            "both be fitted, or declare a platform and give each cruise or survey a label."
        )

    def lost_to_spline(self, cause: str | None = None) -> str | None:
        beats = self._beats(self._best(self.misses.of_splines))
        return beats and f"A plain spline {beats} {cause or self._why_it_loses}"

    def errors_too_large(self) -> str | None:
        ratios = self._ratios
        if not (ratios.any() and self._exceeds(np.ones(len(ratios)), ratios, _TOO_LARGE)):
            return None
        return (
            f"The stated errors of {self.quantity.name} are {1 / self._rms(ratios):.1f} "
            "times the misses of left-out data. The noise or the model's variance is probably too "
            "large."
        )

    def _beats(self, rival: Array) -> str | None:
        if not self._exceeds(self.misses.of_run, rival, _CLEARLY_BETTER):
            return None
        name, unit = self.quantity.name, self.quantity.unit_in_words
        return (
            f"predicts left-out data better than this result: it misses {name} by "
            f"{self._rms(rival):.3g} {unit}, against {self._rms(self.misses.of_run):.3g}."
        )

    @property
    def _why_it_loses(self) -> str:
        misses, of_run = self.misses, self.misses.of_run
        if self._rms(of_run * misses.is_set_aside) ** 2 > _MOSTLY * self._rms(of_run) ** 2:
            return (
                "The model is probably too smooth, so that a small anomaly is taken for blunders. "
                "Let the model be fitted, or give xc.Layers with shallower depths."
            )
        reduced, unreduced = map(self._best, misses.of_splines.swapaxes(0, 1))
        if self.has_reference and self._exceeds(reduced, unreduced, 1.0):
            return "The data may not hold the Earth's field: try reference=None."
        return (
            "The model or the noise does not suit the data. Let both be fitted, and check the "
            "heights and the declared quantity."
        )


@dataclass(frozen=True, eq=False)
class Finding:
    """The outcomes of one quantity when `blocks` are left out, and when whole `groups` are.

    The blocks foretell the miss on the target. Only the groups show errors that rows share, whose
    size by the model is `noise_along_lines`.
    """

    blocks: Outcome
    groups: Outcome | None
    noise_along_lines: float

    @property
    def is_blind(self) -> bool:
        """True if the shared errors could outweigh the misses of the blocks."""
        return self.blocks.is_blind_to(self.noise_along_lines)

    @property
    def quantity(self) -> Quantity:
        return self.blocks.quantity

    @property
    def outcomes(self) -> list[Outcome]:
        return [*filter(None, [self.groups]), self.blocks]

    @property
    def behind_the_field(self) -> Outcome | None:
        """The test that the run loses to the field, if any.

        A few long lines can lose it by chance. Their waves are errors only if they contradict one
        another.
        """
        if self.groups and self.groups.shrinking and self.groups.is_contradicted:
            return self.groups
        return self.blocks if self.blocks.shrinking else None

    @property
    def widening(self) -> float:
        return max(outcome.widening for outcome in self.outcomes)

    def after_shrinking(self, shrinking: Shrinking | None) -> "Finding":
        if shrinking is None:
            return self
        groups = self.groups and self.groups.after_shrinking(shrinking)
        return replace(self, blocks=self.blocks.after_shrinking(shrinking), groups=groups)

    def numbers(self) -> dict[str, float]:
        of_groups = self.groups.numbers() if self.groups else {}
        return self.blocks.numbers() | {
            OF_GROUPS[key]: number for key, number in of_groups.items() if key in OF_GROUPS
        }

    def lines(self, name: str) -> list[str]:
        # Against the field, the blocks would credit the run with predicting shared errors.
        lines = self.blocks.lines(name, with_reference=not self.groups)
        return lines + ([self.groups.line_of_groups()] if self.groups else [])
