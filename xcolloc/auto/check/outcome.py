"""What the misses mean, in numbers and in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xcolloc.auto.check.measuring import Misses
from xcolloc.data.conventions.metadata import CHECK
from xcolloc.geometry import Array
from xcolloc.quantities import Quantity

# The attributes of a result.
WIDENING = "check_widening"
RMS, RATIO, REFERENCE_RMS = "check_rms", "check_ratio", "check_reference_rms"
SPLINE_RMS = "check_spline_rms"

# Fewer blocks could not agree on anything to `_SURE` standard deviations.
_FEWEST_BLOCKS = 5
# Assumed: fewer rows say nothing of the errors.
_FEWEST_ROWS = 10
# Assumed: a miss of more than so many of its errors counts as no more.
_WORST = 6.0
# Assumed: errors that are too small by this factor matter, and so does a rival that is better by
# the second, if the blocks agree on it to so many standard deviations.
_TOO_SMALL, _CLEARLY_BETTER, _SURE = 1.15, 1.25, 2.0
# Assumed: errors that are too large by this factor mislead.
_TOO_LARGE = 2.0
# Experiment (the benchmarks "drawn" and "scoreboard"): sound maps keep within a third of this.
_FAR_FROM_ITS_DATA = 1.5
# Assumed: if this share of the squared misses is at rows set aside, those were no blunders.
_MOSTLY = 0.5


@dataclass(frozen=True, eq=False)
class Outcome:
    """`misses` are without the blunders. `departure` is that of the map from its own data.

    `shared_noise` is the size of that along lines, and `of_lines` is the outcome for whole lines,
    if those were left out too.
    """

    quantity: Quantity
    misses: Misses
    of_spline: Array
    blunders: int
    departure: float
    has_reference: bool
    shared_noise: float = 0.0
    of_lines: "Outcome | None" = None

    @classmethod
    def of(
        cls, quantity: Quantity, misses: Misses | None, departure: float, has_reference: bool
    ) -> "Outcome | None":
        """None if there are too few. A blunder is set aside, and no spline predicts it either."""
        if misses is None:
            return None
        misses = misses[np.isfinite(misses.own + misses.stated + misses.of_splines.sum(axis=1))]
        nearest = np.abs(misses.of_splines).min(axis=1)
        is_blunder = misses.is_set_aside & (nearest > np.abs(misses.own) / 2)
        misses = misses[~is_blunder]
        if len(np.unique(misses.blocks)) < _FEWEST_BLOCKS or len(misses) < _FEWEST_ROWS:
            return None
        best = misses.of_splines[:, np.argmin(misses.weights @ misses.of_splines**2)]
        return cls(quantity, misses, best, int(is_blunder.sum()), departure, has_reference)

    def _rms(self, values: Array) -> float:
        return float(np.sqrt(np.average(values**2, weights=self.misses.weights)))

    @property
    def is_blind_to_the_noise(self) -> bool:
        """Whether the noise along lines could be far too large, and the blocks not show it.

        The rest of a line predicts its noise in a block, though the map leaves that noise out.
        """
        return self.shared_noise > self._rms(self.misses.own)

    def _exceeds(self, larger: Array, smaller: Array, factor: float) -> bool:
        """Whether the one rms is so many times the other, and not through a few blocks alone."""
        blocks = np.unique(self.misses.blocks, return_inverse=True)[1]
        excess = np.bincount(blocks, self.misses.weights * (larger**2 - smaller**2))
        is_sure = excess.sum() > _SURE * np.linalg.norm(excess)
        return bool(is_sure and self._rms(larger) > factor * self._rms(smaller))

    @property
    def _ratios(self) -> Array:
        ratios = np.abs(self.misses.own) / self.misses.stated
        return np.asarray(np.minimum(ratios, _WORST * max(1.48 * float(np.median(ratios)), 1.0)))

    @property
    def widening(self) -> float:
        """The factor on the errors."""
        are_too_small = self._exceeds(self._ratios, np.ones(len(self.misses)), _TOO_SMALL)
        return float(f"{self._rms(self._ratios):.2g}") if are_too_small else 1.0

    def attrs(self, has_errors: bool, name: str) -> dict[str, Any]:
        """Rounded, so that they depend on neither chunks nor order. `name` is the user's."""
        misses, unit = self.misses, self.quantity.unit
        named = {RMS: misses.own, RATIO: self._ratios, SPLINE_RMS: self.of_spline}
        named[REFERENCE_RMS] = misses.of_reference if self.has_reference else np.nan * misses.own
        found = {key: float(f"{self._rms(each):.3g}") for key, each in named.items()}
        distance = float(f"{np.median(misses.distances):.2g}")
        reference = f"the reference field alone misses by {found[REFERENCE_RMS]:g}, and "
        reference *= self.has_reference
        lines = [
            f"check: {len(misses):,} values of {name}, left out {distance:,g} m from "
            f"the rest, are missed by {found[RMS]:g} {unit}, {found[RATIO]:.2f} times the stated "
            "error" + f" (blunders set aside: {self.blunders:,})" * bool(self.blunders),
            f"check: for comparison, {reference}a spline misses by {found[SPLINE_RMS]:g} {unit}",
        ]
        if has_errors and self.widening > 1:
            lines.append(
                f"check: the errors were too small, and are widened {self.widening:g} times"
            )
            found[WIDENING] = self.widening
        return found | {CHECK: "\n".join(lines)}

    def doubts(self, is_stepwise: bool) -> list[str]:
        own, found = self.misses.own, []
        if self.has_reference and self._exceeds(own, self.misses.of_reference, _CLEARLY_BETTER):
            found.append(
                f"The reference field alone {self._beats(self.misses.of_reference)} Their noise "
                "or their biases are probably taken for signal. Declare an xc.Noise or a "
                "platform, and give each cruise or survey a label."
            )
        elif self._loses_to_the_spline:
            found.append(f"A plain spline {self._beats(self.of_spline)} {self._why_it_loses}")
        elif (lines := self.of_lines) and lines._loses_to_the_spline:
            found.append(
                f"A plain spline {lines._beats(lines.of_spline)} Whole lines were left out. Signal "
                "is probably taken for their noise: declare a smaller xc.Noise."
            )
        are_too_large = self._exceeds(np.ones(len(own)), self._ratios, _TOO_LARGE)
        if are_too_large and not self.is_blind_to_the_noise:
            found.append(
                f"The stated errors are {1 / self._rms(self._ratios):.1f} times the misses of "
                "left-out data. The noise or the model's variance is probably too large."
            )
        if self.departure > _FAR_FROM_ITS_DATA:
            cause = (
                "Its cells may be too coarse: leave the cap and the tiles' size at their defaults, "
                "or map the roughest part by itself."
                if is_stepwise
                else "Its tiles probably differ on the biases: solve with stepwise=True."
            )
            found.append(
                f"The map leaves its own data by {self.departure:.1f} times what their noise "
                f"allows. {cause}"
            )
        return found

    @property
    def _loses_to_the_spline(self) -> bool:
        return self._exceeds(self.misses.own, self.of_spline, _CLEARLY_BETTER)

    def _beats(self, rival: Array) -> str:
        return (
            f"predicts left-out data better than this result: it misses by {self._rms(rival):.3g} "
            f"{self.quantity.unit}, against {self._rms(self.misses.own):.3g}."
        )

    @property
    def _why_it_loses(self) -> str:
        misses = self.misses
        if self._rms(misses.own * misses.is_set_aside) ** 2 > _MOSTLY * self._rms(misses.own) ** 2:
            return (
                "The model is probably too smooth, so that a small anomaly is taken for blunders. "
                "Let the model be fitted, or give xc.Layers with shallower depths."
            )
        if self.has_reference and self._rms(misses.of_reference) > self._rms(misses.of_mean):
            return "The data may not hold the Earth's field: try reference=None."
        return (
            "The model or the noise does not suit the data. Let both be fitted, and check the "
            "heights and the declared quantity."
        )


def unchecked(reason: str) -> dict[str, Any]:
    numbers = dict.fromkeys((RMS, RATIO, REFERENCE_RMS, SPLINE_RMS), float("nan"))
    return numbers | {CHECK: f"check: none, since {reason}"}
