"""The models that have one Bjerhammar sphere, such as that of Tscherning and Rapp."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcolloc.covariance.engine.series import sampled_spectrum
from xcolloc.covariance.model import CovarianceModel, Model, with_low_degrees
from xcolloc.covariance.potential_models import Kaula
from xcolloc.covariance.tscherning_rapp import TscherningRapp, ratio_at
from xcolloc.fitting.families.base import ANY_VARIANCE, VARIANCE, Unknown, Values
from xcolloc.fitting.families.field_errors import HarmonicFamily
from xcolloc.geometry import RADIUS
from xcolloc.quantities import ANOMALY

DEPTH, KEPT_SHARE, CUT, TAPER = "depth", "kept share", "cut", "taper"
_KEPT_SHARE = Unknown(0.3, 2.0, 1e-5, 10.0)
_CUT = Unknown(60.0, 3.0, 1.5, 2190, (2.0, 20.0, 90.0, 360.0))
# Metres below the lowest site. Assumed: a shallower sphere would follow the noise.
_SHALLOWEST = 150.0
_BELOW_THE_CRUST = 12_000.0
# With one more factor a gravity variance would underflow.
_DEEPEST_DAMPING = 60.0
# White noise in the gravity data of a reference field would make its errors grow as n².
USUAL_STEEPNESS, _SHARP = 2, 12


def depth_below(lowest: float) -> Unknown:
    """Return the prior of the depth, from the global model's 1.2 km to the deep ocean floor.

    Geoid heights say little about it, yet it sets the short waves of gravity and so its error.
    """
    shallowest = _SHALLOWEST - min(lowest, 0.0)
    return Unknown(2500.0 + shallowest, 1.0, shallowest, 1e6, (1.5e3, 6e3, 25e3, 100e3))


@dataclass(frozen=True, eq=False)
class OneDepth(HarmonicFamily):
    """The class `kind` with its `fixed` arguments. The variance is that above the low degrees.

    With a `steepness` the data are residuals of an unknown field: the degrees up to a cut keep a
    share of their variance, which grows with that power of the degree.
    """

    kind: Any
    fixed: dict[str, Any]
    depth: Unknown
    variance: Unknown = ANY_VARIANCE
    steepness: int | None = None
    taper: Unknown | None = None
    base: float = 0.0

    @functools.cached_property
    def unknowns(self) -> dict[str, Unknown]:
        unknowns = {VARIANCE: self.variance, DEPTH: self.depth}
        unknowns |= {KEPT_SHARE: _KEPT_SHARE, CUT: _CUT} if self.steepness else {}
        unknowns |= self.errors.factors if self.errors else {}
        if self.taper is None:
            return unknowns
        # With every start of every unknown, the search would take long.
        fewer = {name: replace(u, starts=u.starts[1:2] or u.starts) for name, u in unknowns.items()}
        return fewer | {TAPER: self.taper}

    def presses_on_sea_level(self, values: Values) -> bool:
        return values[DEPTH] <= 2 * _SHALLOWEST

    def raised(self, lowest: float) -> "OneDepth | None":
        """Return the family whose base is the lowest site, if that is above sea level."""
        base = 10.0 * math.floor(lowest / 10)
        depth = replace(depth_below(0.0), starts=(400.0, 1500.0))
        return replace(self, base=base, depth=depth) if base > 0 else None

    def uncut(self) -> "OneDepth | None":
        """Return the family that keeps all its low degrees, if no reference field is known."""
        return replace(self, steepness=None) if self.steepness else None

    def sharply_cut(self) -> "OneDepth | None":
        """Return the family for residuals of an unknown field whose errors are negligible."""
        return replace(self, steepness=_SHARP) if self.steepness else None

    def tapered(self, values: Values) -> "OneDepth | None":
        """Return the family for band-limited data, if a sphere in the mantle suggests those."""
        if self.kind is not TscherningRapp or TAPER in self.fixed:
            return None
        last = RADIUS / values[DEPTH]
        taper = Unknown(3 * last, 2.0, 4.0, 2e4, tuple(last * 1.6 ** np.arange(7)))
        return replace(self, taper=taper) if values[DEPTH] >= _BELOW_THE_CRUST else None

    def on_a_bound(self, values: Values) -> str | None:
        if self.depth.is_lowest(values[DEPTH]):
            return "shorter waves"
        if self.depth.is_highest(values[DEPTH]) and self.taper is None:
            return "longer waves"
        return super().on_a_bound(values)

    def model(self, values: Values) -> CovarianceModel:
        whole = self._whole_model(values[VARIANCE], values)
        if self.errors is not None:
            return self.errors.in_place_of_low_degrees(whole, values)
        if not self.steepness:
            return whole
        cut = values[CUT]
        low = whole.degree_variances(math.ceil(cut))
        # The last degree is cut in part, so that the model changes smoothly with the cut.
        n = np.arange(len(low))
        kept = values[KEPT_SHARE] * (n / cut) ** self.steepness
        return with_low_degrees(whole, low * (1 + (kept - 1) * np.clip(cut + 1 - n, 0, 1)))

    def terms(self, values: Values) -> list[tuple[float, Model]]:
        if self.errors is None:
            return super().terms(values)
        unit = self._whole_model(1.0, values).above(self.errors.last_degree)
        return [(values[VARIANCE], unit), *self.errors.terms(values, self.base)]

    def _whole_model(self, variance: float, values: Values) -> CovarianceModel:
        """Build the model of all degrees that has that variance above the low ones."""
        cut = self.errors.last_degree if self.errors else values.get(CUT, 1.0)
        fixed = self.fixed | ({TAPER: max(values[TAPER], 1.05 * cut)} if self.taper else {})
        s = max(ratio_at(values[DEPTH]), math.exp(-_DEEPEST_DAMPING / max(cut, 1.0)))
        degrees, widths, variances = sampled_spectrum(self._of_kind(1.0, s, fixed))
        kept = np.clip((degrees + widths / 2 - cut - 0.5) / widths, 0, 1)
        amplitude = variance / np.sum(kept * widths * variances * ANOMALY.power(degrees))
        return replace(self._of_kind(amplitude, s, fixed), base_height=self.base)

    def _of_kind(self, amplitude: float, s: float, fixed: dict[str, Any]) -> CovarianceModel:
        if self.kind is TscherningRapp:
            usual = TscherningRapp(**fixed)
            return replace(
                usual, amplitude=amplitude, s=s, c2=usual.c2 * amplitude / usual.amplitude
            )
        model: CovarianceModel = self.kind(
            math.sqrt(amplitude) if self.kind is Kaula else amplitude, s
        )
        return model
