"""Covariance models as functions of a few logarithms, for fitting."""

import copy
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xcolloc.covariance.engine.series import sampled_spectrum
from xcolloc.covariance.interface import with_low_degrees
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.covariance.potential_models import DegreeVariances, Dirichlet, Kaula, Tscherning1970
from xcolloc.covariance.single_quantity import Markov, SingleQuantityModel
from xcolloc.covariance.tscherning_rapp import TscherningRapp, ratio_at
from xcolloc.data.observed.observations import Observations
from xcolloc.errors import CollocError
from xcolloc.geometry import LAST_LONG_DEGREE, RADIUS, Array
from xcolloc.quantities import ANOMALY


@dataclass(frozen=True)
class Unknown:
    """A positive number with a log-normal prior, bounds, and values to start from."""

    typical: float
    spread: float
    low: float
    high: float
    starts: tuple[float, ...] = ()


# The priors and bounds in this module are assumed, and are wide enough for data to overrule them.
_VARIANCE = Unknown(400.0, 30.0, 1e-20, 1e20)
# The factor on a field's errors above degree 360.
_SHORT_WAVE_ERRORS = Unknown(1.0, 1.5, 1e-3, 1e4)
# Where a field was made with few surveys, it lacks a share of the signal itself at those degrees.
_MISSING_SHARE = Unknown(0.03, 2.0, 1e-5, 1e3)
# Metres by which the sources of that signal lie deeper than the global model's.
_MISSING_DEPTH = 4_000.0
# The false gravity of a boundary current is ten times that of a quiet ocean.
_CURRENTS = Unknown(1.0, 2.3, 1e-3, 1e4)
CURRENTS = "currents"
_FIXED = {TscherningRapp: ("b", "taper"), Markov: ("order",)}
_HIGHEST_CUT = 2190
# Metres below the lowest site. Assumed: a shallower sphere would follow the noise.
_SHALLOWEST = 150.0
_BELOW_THE_CRUST = 12_000.0
# With one more factor a gravity variance would underflow.
_DEEPEST_DAMPING = 60.0


def _depth(shallowest: float) -> Unknown:
    """Geoid heights say little about it, yet it sets the short waves of gravity and so its error.

    The prior spans the global model (1.2 km) and the deep ocean floor.
    """
    return Unknown(2500.0 + shallowest, 1.0, shallowest, 1e6, (1.5e3, 6e3, 25e3, 100e3))


@dataclass(frozen=True, eq=False)
class RealField:
    """What is known of residuals that are surely the Earth's, and matters where data say little.

    The arrays are gravity degree variances that are added to the reference field's errors:
    `long_waves` as they are, and `currents` times a factor that is fitted. `water_depth` is metres.
    """

    long_waves: Array | None = None
    currents: Array | None = None
    water_depth: float = 0.0

    def variance_above(self, degree: int) -> Unknown:
        """The global model's variance is a mean, which mountains raise far above the usual."""
        usual = TscherningRapp().above(degree).variance(ANOMALY.name) / 2
        usual *= math.exp(-2 * self.water_depth * max(degree - LAST_LONG_DEGREE, 0) / RADIUS)
        return replace(_VARIANCE, typical=usual, spread=1.0)


class Family:
    """The first unknown multiplies the whole model."""

    def __init__(
        self,
        kind: Any,
        field_errors: Array | None,
        sample: Observations,
        real: RealField | None = None,
        /,
        **fixed: Any,
    ) -> None:
        self._long_waves = real.long_waves if real else None
        self._kind, self._errors, self._fixed = kind, field_errors, fixed
        self._has_taper, self._has_cut, self._steepness = False, False, 2
        self._has_scale, self._base = False, 0.0
        self._last_degree = 1.0 if field_errors is None else len(field_errors) - 1.0
        # Degree variances that are added to the field's errors, each with a factor of its own.
        self._added: dict[str, Array] = {}
        allowed = _FIXED.get(kind, ()) if isinstance(kind, type) else ()
        if unknown := [name for name in fixed if name not in allowed]:
            raise CollocError(
                f"{unknown} cannot be given to the fit of this model; it takes {list(allowed)}."
            )
        if isinstance(kind, type) and issubclass(kind, SingleQuantityModel):
            quantities = sample.functionals.quantities
            if len(quantities) > 1 or sample.sites.is_block.any():
                raise CollocError(
                    f"{kind.__name__} is fitted to point values of one quantity; select those."
                )
            self._fixed, self._errors = {"quantity": quantities[0].name} | fixed, None
            self.unknowns = [_VARIANCE, Unknown(4e4, 5.0, 1.0, 1e7, (1e3, 5e3, 2e4, 1e5, 5e5))]
            return
        if kind not in (TscherningRapp, Kaula, Tscherning1970, Dirichlet):
            raise CollocError(
                f"model is {kind!r}; give the class of a model, such as xc.TscherningRapp."
            )
        self.unknowns = [
            _VARIANCE,
            _depth(_SHALLOWEST - min(float(sample.sites.height.min()), 0.0)),
        ]
        if real and field_errors is not None:
            self.unknowns[0] = real.variance_above(len(field_errors) - 1)
        if field_errors is None:
            # Residuals of an unknown field: the degrees up to a cut keep a share of their variance.
            # White noise in the field's gravity data would make that share grow as n².
            self._has_cut = True
            cut = Unknown(60.0, 3.0, 1.5, _HIGHEST_CUT, (2.0, 20.0, 90.0, 360.0))
            self.unknowns += [Unknown(0.3, 2.0, 1e-5, 10.0), cut]
        elif field_errors[2 : LAST_LONG_DEGREE + 1].any():
            self.unknowns.append(Unknown(1.0, 1.5, 1e-4, 1e6))
            self._has_scale = True
        if field_errors is not None:
            self._add_bands(field_errors, real)

    def _add_bands(self, errors: Array, real: RealField | None) -> None:
        """A field's long waves come from satellites, and its short ones from surveys or none."""
        is_short = np.arange(len(errors)) > LAST_LONG_DEGREE
        if is_short.any():
            self._errors = errors[~is_short]
            usual = TscherningRapp().degree_variances(len(errors) - 1)
            usual *= np.exp(-2 * _MISSING_DEPTH / RADIUS * np.arange(len(errors)))
            self._add("short waves", errors * is_short, _SHORT_WAVE_ERRORS)
            self._add("missing signal", usual * is_short, _MISSING_SHARE)
        if real is not None and real.currents is not None:
            self._add(CURRENTS, real.currents, _CURRENTS)

    def _add(self, name: str, variances: Array, factor: Unknown) -> None:
        if variances.any():
            self._added[name] = variances
            self.unknowns.append(factor)

    @property
    def long_wave_errors(self) -> Array | None:
        """Those of the reference field's error degree variances that its error scale multiplies."""
        return self._errors

    def factors(self, logarithms: Array) -> dict[str, float]:
        """Of the added degree variances, by their names."""
        own = np.exp(logarithms[2 + self._has_scale :]).tolist()
        return dict(zip(self._added, own, strict=False))

    def without_long_wave_errors(self, logarithms: Array) -> Model:
        assert self._errors is not None and self._has_scale
        return self.with_errors(0 * self._errors).model(np.delete(logarithms, 2))

    @property
    def has_error_scale(self) -> bool:
        """Whether a factor on the reference field's errors is among the unknowns."""
        return self._has_scale

    def with_errors(self, errors: Array) -> "Family":
        """With the reference field's error degree variances given, and not scaled."""
        family = copy.copy(self)
        family._has_scale, family._errors = False, errors
        family.unknowns = self.unknowns[:2] + self.unknowns[2 + self._has_scale :]
        return family

    def reaching(self, height: float) -> "Family":
        """With the sphere well below a target that lies under sea level."""
        if not self._is_harmonic or _SHALLOWEST - height <= self.unknowns[1].low:
            return self
        family = copy.copy(self)
        family.unknowns = [self.unknowns[0], _depth(_SHALLOWEST - height), *self.unknowns[2:]]
        return family

    def raised(self, logarithms: Array, lowest: float) -> "Family | None":
        """If the sphere presses against sea level: the models whose base is the lowest site."""
        base = 10.0 * math.floor(lowest / 10)
        if not self._is_harmonic or base <= 0 or logarithms[1] > math.log(2 * _SHALLOWEST):
            return None
        family = copy.copy(self)
        family._base = base
        family.unknowns = [self.unknowns[0], replace(_depth(_SHALLOWEST), starts=(400.0, 1500.0))]
        family.unknowns += self.unknowns[2:]
        return family

    @property
    def _is_harmonic(self) -> bool:
        return bool(self.unknowns) and not issubclass(self._kind, SingleQuantityModel)

    def on_a_bound(self, logarithms: Array) -> str | None:
        """What the data wanted and could not have."""
        low, high = (np.abs(logarithms - bound) < 0.02 for bound in self.bounds)
        if len(low) > 1 and low[1]:
            return "shorter waves"
        if len(high) > 1 and high[1] and not self._has_taper:
            return "longer waves"
        return "larger errors of the reference field" if self._has_scale and high[2] else None

    def uncut(self) -> "Family | None":
        """With no reference field known, the model that keeps all its low degrees."""
        if not self._has_cut:
            return None
        family = copy.copy(self)
        family.unknowns, family._has_cut = self.unknowns[:2], False
        return family

    def sharply_cut(self) -> "Family | None":
        """Residuals of a field whose errors are negligible."""
        if not self._has_cut:
            return None
        family = copy.copy(self)
        family._steepness = 12
        return family

    def tapered(self, logarithms: Array) -> "Family | None":
        """A Bjerhammar sphere deep in the mantle is the sign of band-limited data."""
        depth = math.exp(logarithms[1])
        if self._kind is not TscherningRapp or "taper" in self._fixed or depth < _BELOW_THE_CRUST:
            return None
        family, last = copy.copy(self), RADIUS / depth
        own = [replace(u, starts=u.starts[1:2] or u.starts) for u in self.unknowns]
        family.unknowns = [
            *own,
            Unknown(3 * last, 2.0, 4.0, 2e4, tuple(last * 1.6 ** np.arange(7))),
        ]
        family._has_taper = True
        return family

    def starts(self) -> list[Array]:
        choices = [unknown.starts or (unknown.typical,) for unknown in self.unknowns]
        return [self.clipped(np.log(values)) for values in itertools.product(*choices)]

    def clipped(self, logarithms: Array) -> Array:
        return np.asarray(np.clip(logarithms, *self.bounds))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.log([u.low for u in self.unknowns]), np.log([u.high for u in self.unknowns])

    @property
    def prior(self) -> tuple[Array, Array]:
        """Mean and standard deviation of the logarithms."""
        return np.log([u.typical for u in self.unknowns]), np.array(
            [u.spread for u in self.unknowns]
        )

    def scaled(self, logarithms: Array, factor: float) -> Array:
        """The logarithms of the model that is `factor` times this one."""
        shift = np.zeros(len(logarithms))
        shift[0] = math.log(factor)
        return self.clipped(logarithms + shift)

    def model(self, logarithms: Array) -> Model:
        variance, length, *more = np.exp(logarithms).tolist()
        if issubclass(self._kind, SingleQuantityModel):
            model: Model = self._kind(variance, length, **self._fixed)
            return model
        whole, cut = self._uncut_model(variance, logarithms)
        if self._errors is not None:
            low = np.zeros(round(cut) + 1)
            for factor, variances in self._low_terms(logarithms):
                low[: len(variances)] += factor * variances
            return with_low_degrees(whole, low)
        if not self._has_cut:
            return whole
        low = whole.degree_variances(math.ceil(cut))
        # The last degree is cut in part, so that the model changes smoothly with the cut.
        n = np.arange(len(low))
        shares = 1 + (more[0] * (n / cut) ** self._steepness - 1) * np.clip(cut + 1 - n, 0, 1)
        return with_low_degrees(whole, low * shares)

    def terms(self, logarithms: Array) -> list[tuple[float, Model]]:
        """The model as a weighted sum. Most unknowns change only a weight, which costs little."""
        if self._errors is None:
            return [(1.0, self.model(logarithms))]
        unit, cut = self._uncut_model(1.0, logarithms)
        low = [
            (factor, DegreeVariances(variances, base_height=self._base))
            for factor, variances in self._low_terms(logarithms)
            if np.delete(variances, 1).any()
        ]
        return [(math.exp(logarithms[0]), unit.above(round(cut))), *low]

    def _low_terms(self, logarithms: Array) -> list[tuple[float, Array]]:
        assert self._errors is not None
        terms = [(math.exp(logarithms[2]) if self._has_scale else 1.0, self._errors)]
        terms += [(factor, self._added[name]) for name, factor in self.factors(logarithms).items()]
        return terms if self._long_waves is None else [*terms, (1.0, self._long_waves)]

    def _uncut_model(self, variance: float, logarithms: Array) -> tuple[CovarianceModel, float]:
        """With that variance above the degree of the cut, and that degree."""
        _, depth, *more = np.exp(logarithms).tolist()
        cut = more[1] if self._has_cut else self._last_degree
        fixed = self._fixed | ({"taper": max(more[-1], 1.05 * cut)} if self._has_taper else {})
        s = max(ratio_at(depth), math.exp(-_DEEPEST_DAMPING / max(cut, 1.0)))
        degrees, widths, variances = sampled_spectrum(self._harmonic(1.0, s, fixed))
        kept = np.clip((degrees + widths / 2 - cut - 0.5) / widths, 0, 1)
        amplitude = variance / np.sum(kept * widths * variances * ANOMALY.power(degrees))
        return replace(self._harmonic(amplitude, s, fixed), base_height=self._base), cut

    def _harmonic(self, amplitude: float, s: float, fixed: dict[str, Any]) -> CovarianceModel:
        if self._kind is TscherningRapp:
            usual = TscherningRapp(**fixed)
            return replace(
                usual, amplitude=amplitude, s=s, c2=usual.c2 * amplitude / usual.amplitude
            )
        model: CovarianceModel = self._kind(
            math.sqrt(amplitude) if self._kind is Kaula else amplitude, s
        )
        return model


class GivenModel(Family):
    """No unknowns, for fitting the noise alone."""

    def __init__(self, model: Model) -> None:
        self._model, self._kind, self._has_cut, self.unknowns = model, type(model), False, []
        self._has_scale, self._added, self._errors = False, {}, None

    def tapered(self, logarithms: Array) -> None:
        return None

    def scaled(self, logarithms: Array, factor: float) -> Array:
        return logarithms

    def model(self, logarithms: Array) -> Model:
        return self._model
