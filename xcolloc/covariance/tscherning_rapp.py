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
    """Compute s = (1 − depth / R)² for a Bjerhammar sphere `depth` metres below R."""
    if positive("depth", depth) >= RADIUS:
        raise CollocError(f"depth is {depth}; give metres, less than the Earth's radius.")
    return (1 - depth / RADIUS) ** 2


@dataclass(frozen=True)
class TscherningRapp(CovarianceModel):
    """The usual covariance model, that of Tscherning and Rapp (1974).

    Its gravity degree variances are A (n − 1) / ((n − 2)(n + B)) · s^(n+2) from degree 3 on. The
    defaults are the global model.

    Parameters
    ----------
    amplitude : float, default 425.28
        A, in mGal².
    b : float, default 24
        B, which has no unit.
    s : float, default 0.999617
        The square of the Bjerhammar sphere's radius over the Earth's. Nearer 1, the field is
        rougher.
    c2 : float, default 7.5
        The variance of degree 2, in mGal².
    taper : float, optional
        For filtered or band-limited data, the degree at which the spectrum falls away. The degree
        variances are multiplied by exp(−(n / taper)⁸).
    low_degrees : array, default ()
        Gravity degree variances in mGal² that replace the model's lowest; `above` and `residual_to`
        set them.
    base_height : float, default 0
        The height in metres at which the degree variances hold. Lower sites are taken to be at it.

    Examples
    --------
    >>> import xcolloc as xc
    >>> round(xc.TscherningRapp().variance("gravity_anomaly"))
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
        """Make the model from the numbers by which GRAVSOFT states it.

        Parameters
        ----------
        variance : float
            Of gravity anomalies at height 0, the reference field's errors included, in mGal².
        depth : float
            Of the Bjerhammar sphere below the mean sphere, in metres, positive down.
        degree : int
            The last degree of the reference field.
        b : float, default 4
            The constant B.
        error_degree_variances : array, optional
            Of that field in mGal², indexed by degree from 0. By default they are zero.

        Returns
        -------
        TscherningRapp
            A model for residuals.

        Examples
        --------
        >>> import xcolloc as xc
        >>> round(xc.TscherningRapp.local(334, depth=800, degree=360).variance("gravity_anomaly"))
        334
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
        """Make the model that has three given essential parameters.

        It chooses A, s and the first degree. The parameters are those of Hofmann-Wellenhof and
        Moritz (2006), section 9.2.

        Parameters
        ----------
        variance : float
            Of gravity anomalies, C0, in mGal².
        correlation_length : float
            In metres. It is met as closely as a whole degree allows.
        gradient_variance : float
            G0, in E².
        b : float, default 24
            The constant B.

        Returns
        -------
        TscherningRapp
            A model for residuals.

        Examples
        --------
        >>> import xcolloc as xc
        >>> austria = xc.TscherningRapp.from_essentials(740.4, 43.5e3, 100)
        >>> round(austria.amplitude, -1)
        750.0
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
        miss, _, best = min(tried, key=lambda trial: trial[:2])
        if best is None or miss > 0.1:
            raise unreachable
        return best

    @property
    def depth(self) -> float:
        """The depth of the Bjerhammar sphere below the mean sphere, in metres.

        Examples
        --------
        >>> import xcolloc as xc
        >>> round(xc.TscherningRapp().depth)
        1220
        """
        return RADIUS * (1 - math.sqrt(self.s))

    def potential_degree_variances(self, degrees: Array) -> Array:
        n = np.maximum(degrees, 3)
        rule = self.amplitude * self.s ** (n + 2) / ((n - 1) * (n - 2) * (n + self.b))
        if self.taper is not None:
            rule = rule * np.exp(-((n / self.taper) ** 8))
        gravity = np.where(degrees > 2, rule, np.where(degrees == 2, self.c2, 0.0))
        return gravity * POTENTIAL_PER_MGAL**2

    def _is_formula(self) -> bool:
        return True

    def _rational(self) -> Rational | None:
        if self.b != int(self.b) or self.taper is not None:
            return None
        scale = self.amplitude * self.s * POTENTIAL_PER_MGAL**2
        return Rational(scale, -math.log(self.s), (), (1, 2, -int(self.b)))
