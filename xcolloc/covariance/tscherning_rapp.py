"""The model of Tscherning and Rapp (1974)."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import brentq

from xcolloc.covariance.engine.closed_sums import Rational
from xcolloc.covariance.model import POTENTIAL_PER_MGAL, CovarianceModel, checked_variances
from xcolloc.errors import CollocError, positive, whole_number
from xcolloc.geometry import RADIUS, Array
from xcolloc.quantities import ANOMALY
from xcolloc.support.limits import MAX_FIELD_DEGREE


def checked_ratio(s: Any) -> float:
    if not 0 < positive("s", s) < 1:
        raise CollocError(f"s is {s}; it is (Bjerhammar radius / R)², so give a number below 1.")
    return float(s)


def ratio_at(depth: float) -> float:
    """s for a Bjerhammar sphere `depth` metres below R."""
    if positive("depth", depth) >= RADIUS:
        raise CollocError(f"depth is {depth}; give metres, less than the Earth's radius.")
    return (1 - depth / RADIUS) ** 2


@dataclass(frozen=True)
class TscherningRapp(CovarianceModel):
    """Gravity degree variances A (n − 1) / ((n − 2)(n + B)) · s^(n+2) from degree 3 on.

    The defaults are the global model of Tscherning and Rapp (1974).

    Parameters
    ----------
    amplitude : A, mGal²
    b : B
    s : the square of the Bjerhammar radius over R
    c2 : the variance of degree 2, mGal²
    taper : for filtered or band-limited data, the degree at which the spectrum falls away
        The degree variances are multiplied by exp(−(n / taper)⁸).

    Examples
    --------
    >>> round(TscherningRapp().variance("gravity_anomaly"))
    1795
    """

    amplitude: float = 425.28
    b: float = 24
    s: float = 0.999617
    c2: float = field(default=7.5, kw_only=True)
    taper: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            amplitude=positive("amplitude", self.amplitude),
            b=positive("b", self.b, or_zero=True),
            s=checked_ratio(self.s),
            c2=positive("c2", self.c2, or_zero=True),
            taper=None if self.taper is None else positive("taper", self.taper),
        )

    @classmethod
    def local(
        cls,
        variance: float,
        depth: float,
        degree: int,
        b: float = 4,
        error_degree_variances: Any = None,
    ) -> Self:
        """The model as GRAVSOFT states it.

        Parameters
        ----------
        variance : of gravity anomalies at height 0, the error part included, mGal²
        depth : of the Bjerhammar sphere below R, m
        degree : the last degree of the reference field
        error_degree_variances : of that field in mGal², indexed by degree; zeros if not given
        """
        low = np.zeros(whole_number("degree", degree, 0, MAX_FIELD_DEGREE) + 1)
        if error_degree_variances is not None:
            errors = checked_variances("error_degree_variances", error_degree_variances)
            if len(errors) < len(low):
                raise CollocError(
                    f"error_degree_variances has {len(errors)} values and degrees 0 to {degree} "
                    f"need {len(low)}. A list that starts at degree 2 needs two zeros in front."
                )
            low[:] = errors[: len(low)]
            low[1:2] = 0.0
        if positive("variance", variance) <= low.sum():
            raise CollocError(
                f"variance is {variance} mGal², but the error degree variances alone are "
                f"{low.sum():.1f}. Raise it, or scale them down."
            )
        unit = cls(1.0, b, ratio_at(depth), c2=0.0).above(degree)
        amplitude = (variance - low.sum()) / unit.variance(ANOMALY.name)
        return replace(unit, amplitude=amplitude, low_degrees=tuple(low))

    @classmethod
    def from_essentials(
        cls, variance: float, correlation_length: float, gradient_variance: float, *, b: float = 24
    ) -> Self:
        """The model with these three essential parameters, by choice of A, s and the lowest degree.

        Parameters
        ----------
        variance : C0, mGal²
        correlation_length : m; met as closely as a whole degree allows
        gradient_variance : G0, E²
        """
        length = positive("correlation_length", correlation_length)
        wanted = positive("gradient_variance", gradient_variance)
        unreachable = CollocError(
            f"No Tscherning–Rapp model has C0 = {variance} mGal², a correlation length of "
            f"{length:g} m and G0 = {wanted} E². G0·length²/C0 must exceed about 2e8; check the "
            "units."
        )

        def with_gradient(degree: int) -> Self | None:
            def excess(log_depth: float) -> float:
                model = cls.local(variance, math.exp(log_depth), degree, b)
                return math.log(model.gradient_variance / wanted)

            shallow, deep = math.log(60), math.log(min(1e6, 10 * RADIUS / degree))
            if excess(shallow) < 0:
                raise unreachable
            if excess(deep) > 0:
                return None
            return cls.local(
                variance, math.exp(brentq(excess, shallow, deep, xtol=1e-9)), degree, b
            )

        # With C0 and G0 fixed, the length falls as low degrees are taken away.
        low, high, tried = 1, MAX_FIELD_DEGREE, []
        while high - low > 1:
            degree = min(max(round(math.sqrt(low * high)), low + 1), high - 1)
            model = with_gradient(degree)
            reached = model.correlation_length if model else 0.0
            tried.append((abs(reached / length - 1), degree, model))
            low, high = (degree, high) if reached > length else (low, degree)
        miss, _, best = min(tried, key=lambda each: each[:2])
        if best is None or miss > 0.1:
            raise unreachable
        return best

    @property
    def depth(self) -> float:
        """Of the Bjerhammar sphere below R, in metres."""
        return RADIUS * (1 - math.sqrt(self.s))

    def potential_degree_variances(self, degrees: Array) -> Array:
        n = np.maximum(degrees, 3)
        rule = self.amplitude * self.s ** (n + 2) / ((n - 1) * (n - 2) * (n + self.b))
        if self.taper is not None:
            rule = rule * np.exp(-((n / self.taper) ** 8))
        gravity = np.where(degrees > 2, rule, np.where(degrees == 2, self.c2, 0.0))
        return gravity * POTENTIAL_PER_MGAL**2

    def _rational(self) -> Rational | None:
        if self.b != int(self.b) or self.taper is not None:
            return None
        scale = self.amplitude * self.s * POTENTIAL_PER_MGAL**2
        return Rational(scale, -math.log(self.s), (), (1, 2, -int(self.b)))
