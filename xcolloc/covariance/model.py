"""What all covariance models can do, and the kind that is given by degree variances."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, Self, TypeVar

import numpy as np
import xarray as xr

from xcolloc.covariance.curves import distance_to_fall, plot_model
from xcolloc.covariance.engine import blocks
from xcolloc.covariance.engine.closed_sums import Rational
from xcolloc.covariance.engine.grain import Grain
from xcolloc.covariance.engine.propagation import Expansion, covariance_matrix
from xcolloc.covariance.engine.terms import Term, add_term_pair, point_terms
from xcolloc.data.results.target import functionals_at
from xcolloc.errors import CollocError, finite, positive, warn, whole_number
from xcolloc.geometry import METRES_PER_DEGREE, RADIUS, Array, Sites
from xcolloc.quantities import (
    ANOMALY,
    MEAN_SITE,
    VERTICAL_GRADIENT,
    Functionals,
    Quantity,
    quantity_named,
)
from xcolloc.support.limits import MAX_FIELD_DEGREE, MAX_SERIES_DEGREE, require_memory
from xcolloc.support.tokens import fingerprint

# Potential in m²/s² per gravity anomaly in mGal, times (n − 1).
POTENTIAL_PER_MGAL = RADIUS * 1e-5
# Every class of model that has been defined, by its name.
MODEL_KINDS: dict[str, type["Model"]] = {}


class HasErrorDegreeVariances(Protocol):
    @property
    def error_degree_variances(self) -> Array: ...


@dataclass(frozen=True)
class Model:
    """A homogeneous covariance model. It is isotropic, unless it has layers with a strike."""

    def __init_subclass__(cls) -> None:
        MODEL_KINDS[cls.__name__] = cls
        # @dataclass would write one of its own, which hides that low degrees were cut.
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return f"{type(self).__qualname__}({', '.join(self._shown())})"

    def _shown(self) -> list[str]:
        """List the arguments for the repr, with a long list as its length."""
        shown = []
        for item in dataclasses.fields(self):
            value = getattr(self, item.name)
            if item.repr:
                shown.append(f"{item.name}={value!r}")
            elif isinstance(value, tuple) and value:
                shown.append(f"{item.name}=<{len(value)} values, sum {sum(value):.4g}>")
        return shown

    def __dask_tokenize__(self) -> str:
        """Hash the model's values too, since a user's class may be redefined under its name."""
        return fingerprint(type(self).__qualname__, self._parameters(), self._sample_of_rule())

    def _sample_of_rule(self) -> Array:
        raise NotImplementedError

    def __add__(self, other: "Model") -> "CovarianceModel":
        if not isinstance(other, Model):
            return NotImplemented
        # It derives from this class, so it cannot be imported here.
        kind: Any = MODEL_KINDS["Sum"]
        total: CovarianceModel = kind.from_models(self, other)
        return total

    def _set(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def matrix(self, quantity_a: str, at_a: xr.Dataset, quantity_b: str, at_b: xr.Dataset) -> Array:
        """Compute the covariance of each site of one target with each site of another.

        Parameters
        ----------
        quantity_a : str
            The quantity of the rows.
        at_a : Dataset
            Their points, grid or blocks. A grid is flattened in its own order.
        quantity_b : str
            The quantity of the columns.
        at_b : Dataset
            Their points, grid or blocks.

        Returns
        -------
        ndarray
            In the product of the two units.

        Examples
        --------
        >>> import xcolloc as xc
        >>> a, b = xc.points([0, 1, 2], [45, 45, 45]), xc.points(1, 46)
        >>> xc.TscherningRapp().matrix("geoid_height", a, "gravity_anomaly", b).shape
        (3, 1)
        """
        a, b = functionals_at(quantity_a, at_a), functionals_at(quantity_b, at_b)
        require_memory(len(a) * len(b), "The matrix", "Ask for it in parts.")
        return covariance_matrix(self, a, b)

    def variance(self, quantity: str, height: float = 0) -> float:
        """Compute the variance of a quantity at one point.

        Parameters
        ----------
        quantity : str
            A name from the table of quantities.
        height : float, default 0
            In metres.

        Returns
        -------
        float
            In the square of the quantity's unit. Where normal gravity enters, it is that at 45°
            latitude.

        Examples
        --------
        >>> import xcolloc as xc
        >>> round(xc.TscherningRapp().variance("gravity_anomaly"))
        1795
        """
        site = Sites.at(MEAN_SITE.lon, MEAN_SITE.lat, finite("height", height), 0.0)
        wanted = Functionals.from_quantity(quantity_named(quantity), site)
        return float(Expansion(self._isotropic, wanted).variances()[0])

    def function(
        self, quantity: str, distance: Any, *, other: str | None = None, height: float = 0
    ) -> Array:
        """Compute the covariance as a function of distance.

        The second place lies north of the first. So ``deflection_north`` gives the longitudinal
        function, and ``deflection_east`` the transverse one. Any strike is averaged out.

        Parameters
        ----------
        quantity : str
            The quantity at the first place.
        distance : float or array
            Spherical distances in degrees, from 0 to 180.
        other : str, optional
            The quantity at the second place, if it is another.
        height : float, default 0
            Of both places, in metres.

        Returns
        -------
        ndarray
            In the shape of `distance`, and in the product of the two units.

        Examples
        --------
        >>> import xcolloc as xc
        >>> xc.TscherningRapp().function("gravity_anomaly", [0, 1]).round()
        array([1795.,  573.])
        """
        first, second = quantity_named(quantity), quantity_named(other or quantity)
        spans = np.atleast_1d(np.asarray(distance, dtype=float))
        if not np.all((spans >= 0) & (spans <= 180)):
            raise CollocError("Distances must be from 0 to 180, in degrees.")
        start = Sites.at(0.0, -90.0, height, 0.0)
        ends = Sites.at(0.0, spans - 90, height, 0.0)
        row = covariance_matrix(
            self._isotropic,
            Functionals.from_quantity(first, start),
            Functionals.from_quantity(second, ends),
        )[0]
        # γ changes along the meridian; the function is stated for that of the variance.
        mean = Sites.at(0.0, MEAN_SITE.lat, height)
        row *= first.scale(mean) / first.scale(start) * second.scale(mean) / second.scale(ends)
        return np.asarray(row.reshape(np.shape(distance)))

    @property
    def correlation_length(self) -> float:
        """The distance in metres at which the covariance of gravity anomalies has fallen to half.

        For a model of one quantity, it is that quantity's.

        Examples
        --------
        >>> import xcolloc as xc
        >>> round(xc.Hirvonen(400, 30e3).correlation_length)
        30000
        """
        return distance_to_fall(self, self._own_quantity, 0.5) * METRES_PER_DEGREE

    def plot(
        self,
        *,
        quantity: str | None = None,
        kind: Literal["covariance", "degree_variances"] = "covariance",
        ax: Any = None,
    ) -> Any:
        """Draw the covariance function or the degree variances. It needs the extra ``[plot]``.

        Parameters
        ----------
        quantity : str, optional
            By default the gravity anomaly, or the one quantity that the model describes.
        kind : {"covariance", "degree_variances"}, default "covariance"
            What to draw.
        ax : matplotlib Axes, optional
            By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            Those that were drawn into.

        Examples
        --------
        >>> import xcolloc as xc
        >>> xc.TscherningRapp().above(360).plot().get_xlabel()
        'distance (°)'
        """
        return plot_model(self, quantity_named(quantity or self._own_quantity.name), kind, ax)

    @property
    def _own_quantity(self) -> Quantity:
        return ANOMALY

    def _require(self, *quantities: Quantity) -> None:
        """Refuse quantities that the model does not describe."""

    @property
    def _has_degrees(self) -> bool:
        """True if it is given by degree variances, so that filters can act on those."""
        return isinstance(self, CovarianceModel)

    @property
    def _is_whole(self) -> bool:
        """True if it describes a field from which no low degrees were removed."""
        return False

    def _given_reference(self, error_degree_variances: Array) -> Self:
        """Make the model for what is left once a field with these errors is removed."""
        return self

    @property
    def _parts(self) -> tuple["Model", ...]:
        """The independent fields whose sum it is, each of which sees the sites in one way."""
        return (self,)

    @property
    def _grain(self) -> Grain | None:
        """The strike of one such part."""
        return None

    @property
    def _isotropic(self) -> Self:
        """The model with the same degree variances, and no strike."""
        return self

    def _as_seen(self, sites: Sites) -> Sites:
        """Return the sites with the heights that the rule of one such part takes."""
        return sites

    def _lies_above(self, sites: Sites) -> bool:
        """Tell whether some sites lie below the model's base, and so are lifted to it."""
        return False

    def _point_terms(self, quantity: Quantity, sites: Sites) -> list[Term]:
        raise NotImplementedError

    def _block_terms(
        self, quantity: Quantity, sites: Sites
    ) -> Iterator[tuple[Array, list[Term], list[Term] | None]]:
        raise NotImplementedError

    def _add(self, out: Array, jobs: Array, a: Term, b: Term) -> None:
        raise NotImplementedError

    def _parameters(self) -> dict[str, Any]:
        """Return the arguments that make this model again."""
        return {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}

    @classmethod
    def _parameter_names(cls) -> list[str]:
        return [item.name for item in dataclasses.fields(cls)]

    @classmethod
    def _from_parameters(cls, attrs: dict[str, Any]) -> Self:
        # None and an empty list are not stored.
        optional = [f.name for f in dataclasses.fields(cls) if f.default is None or f.default == ()]
        if lacking := set(cls._parameter_names()) - {*attrs, *optional, "base_height"}:
            raise CollocError(
                f"The description of the covariance model lacks {sorted(lacking)}; it was edited. "
                "Use the file as it was written."
            )
        return cls(**{name: attrs[name] for name in cls._parameter_names() if name in attrs})


class Numbers(tuple[float, ...]):
    """Thousands of numbers of a model. Every cache asks for their hash, so it is kept."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


class _CheckedVariances(Numbers):
    """Variances that need no second check, as when a fit makes one model from another."""


def checked_variances(name: str, values: Any) -> tuple[float, ...]:
    if isinstance(values, _CheckedVariances):
        return values
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError) as error:
        raise CollocError(f"{name} must be numbers, indexed by degree.") from error
    if array.ndim != 1 or not np.all(np.isfinite(array) & (array >= 0)):
        raise CollocError(f"{name} must be finite, not negative, and indexed by degree from 0.")
    whole_number(f"The length of {name}", len(array), 0, MAX_SERIES_DEGREE // 4)
    return _CheckedVariances(array.tolist())


@dataclass(frozen=True)
class CovarianceModel(Model):
    """A model of the disturbing potential, from which the covariance of every quantity follows.

    Such models add: ``a + b`` is the model of the sum of two independent fields.

    A new one is a frozen dataclass that derives from this and has `potential_degree_variances`.

    Parameters
    ----------
    low_degrees : array, default ()
        Gravity degree variances in mGal² that replace the model's lowest; `above` and `residual_to`
        set them.
    base_height : float, default 0
        The height in metres at which the degree variances hold. Lower sites are taken to be at it.

    Examples
    --------
    >>> import xcolloc as xc
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class PowerLaw(xc.CovarianceModel):
    ...     scale: float = 4e5
    ...     def potential_degree_variances(self, degrees):
    ...         return (degrees > 1) * self.scale * 0.998**degrees / (degrees + 1) ** 3
    >>> PowerLaw().variance("gravity_anomaly") > 0
    True
    """

    low_degrees: tuple[float, ...] = field(default=(), kw_only=True, repr=False)
    base_height: float = field(default=0.0, kw_only=True, repr=False)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()

        def origin(name: str) -> int:
            return next(k for k, kind in enumerate(cls.__mro__) if name in vars(kind))

        # A quick way to sum belongs to the rule that it was derived for.
        for name in "_rational", "_is_formula":
            if origin("potential_degree_variances") < origin(name):
                setattr(cls, name, getattr(CovarianceModel, name))

    def __post_init__(self) -> None:
        self._set(low_degrees=checked_variances("low_degrees", self.low_degrees))
        self._set(base_height=finite("base_height", self.base_height))

    def _shown(self) -> list[str]:
        return super()._shown() + [f"base_height={self.base_height!r}"] * bool(self.base_height)

    def _parameters(self) -> dict[str, Any]:
        """Leave out a base at sea level, which a reader of format 1 takes for granted."""
        return {k: v for k, v in super()._parameters().items() if k != "base_height" or v}

    def _as_seen(self, sites: Sites) -> Sites:
        if not self.base_height:
            return sites
        return dataclasses.replace(sites, height=np.maximum(sites.height - self.base_height, 0))

    def _lies_above(self, sites: Sites) -> bool:
        return bool(self.base_height and np.any(sites.height < self.base_height - 1))

    @property
    def _parts(self) -> tuple["CovarianceModel", ...]:
        return (self,)

    def __repr__(self) -> str:
        if self.low_degrees and not any(self.low_degrees):
            shown = [word for word in self._shown() if not word.startswith("low_degrees=")]
            last = len(self.low_degrees) - 1
            return f"{type(self).__qualname__}({', '.join(shown)}).above({last})"
        return super().__repr__()

    def _sample_of_rule(self) -> Array:
        high = np.round(np.geomspace(MAX_FIELD_DEGREE, MAX_SERIES_DEGREE, 1000))
        return self._variances(np.append(np.arange(MAX_FIELD_DEGREE), high))

    def potential_degree_variances(self, degrees: Array) -> Array:
        """Give the model's own rule. A new model overrides this and nothing else.

        Parameters
        ----------
        degrees : ndarray
            Whole numbers from 0 up, as floats.

        Returns
        -------
        ndarray
            The degree variances of the disturbing potential on the mean sphere, in m⁴/s⁴.

        Examples
        --------
        >>> import numpy as np
        >>> import xcolloc as xc
        >>> xc.Dirichlet(c=1, s=0.5).potential_degree_variances(np.array([0.0, 1.0]))
        array([0.5  , 0.375])
        """
        raise NotImplementedError

    def degree_variances(self, max_degree: int, quantity: str = "gravity_anomaly") -> Array:
        """Compute the variance that each degree adds to a quantity, on the mean sphere.

        Parameters
        ----------
        max_degree : int
            The last degree wanted.
        quantity : str, default "gravity_anomaly"
            A name from the table of quantities.

        Returns
        -------
        ndarray
            Indexed by degree from 0, in the square of the quantity's unit.

        Examples
        --------
        >>> import xcolloc as xc
        >>> xc.TscherningRapp().degree_variances(3).round(1)
        array([ 0. ,  0. ,  7.5, 31.4])
        """
        degrees = np.arange(whole_number("max_degree", max_degree, 0, MAX_SERIES_DEGREE) + 1.0)
        return np.asarray(self._variances(degrees) * quantity_named(quantity).power(degrees))

    @property
    def gradient_variance(self) -> float:
        """The variance G0 of a horizontal gradient of gravity, in E².

        It is half that of ``gradient_uu``.

        Examples
        --------
        >>> import xcolloc as xc
        >>> round(xc.TscherningRapp().gradient_variance, -1)
        3550.0
        """
        return self.variance(VERTICAL_GRADIENT.name) / 2

    def above(self, degree: int) -> Self:
        """Make the model without its low degrees, as for residuals of an exact reference field.

        Parameters
        ----------
        degree : int
            The last degree that is set to zero.

        Returns
        -------
        CovarianceModel
            A new model of the same class.

        Examples
        --------
        >>> import xcolloc as xc
        >>> round(xc.TscherningRapp().above(360).variance("gravity_anomaly"))
        636
        """
        return with_low_degrees(
            self, np.zeros(whole_number("degree", degree, 0, MAX_SERIES_DEGREE // 4) + 1)
        )

    def residual_to(self, field: HasErrorDegreeVariances, error_scale: float = 1) -> Self:
        """Make the model for what is left once a reference field is removed.

        The field's degrees are replaced by its error degree variances. The estimators do this
        themselves if they get a whole model and a reference field.

        Parameters
        ----------
        field : ReferenceField
            The field that is removed.
        error_scale : float, default 1
            A factor on its error degree variances.

        Returns
        -------
        CovarianceModel
            A new model of the same class.

        Examples
        --------
        >>> import xcolloc as xc
        >>> model = xc.TscherningRapp().residual_to(xc.ReferenceField.builtin())
        >>> round(model.variance("geoid_height") ** 0.5, 1)
        0.5
        """
        if not hasattr(field, "error_degree_variances"):
            raise CollocError(f"The field is {field!r}; give an xc.ReferenceField.")
        scale = positive("error_scale", error_scale, or_zero=True)
        return with_low_degrees(self, scale * field.error_degree_variances)

    @property
    def _is_whole(self) -> bool:
        return not self.low_degrees and bool(self._variances(np.array([2.0, 3.0])).any())

    def _given_reference(self, error_degree_variances: Array) -> Self:
        if self._is_whole:
            return with_low_degrees(self, error_degree_variances)
        last = len(error_degree_variances) - 1
        if len(self.low_degrees) <= last and self._variances(np.array([float(last)])).any():
            # It is cut below the field's degree, and so would keep signal that was removed.
            return with_low_degrees(self, error_degree_variances)
        return self

    def _variances(self, degrees: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore", under="ignore"):
            variances = np.array(self.potential_degree_variances(degrees), dtype=float)
        low = degrees < len(self.low_degrees)
        n = degrees[low].astype(int)
        per_gravity = (POTENTIAL_PER_MGAL / np.where(n == 1, math.inf, n - 1)) ** 2
        variances[low] = np.array(self.low_degrees)[n] * per_gravity
        # Most rules divide by zero at degrees 0 or 1, which they are not meant for.
        variances[(degrees < 2) & ~np.isfinite(variances)] = 0.0
        if not np.all(np.isfinite(variances) & (variances >= 0)):
            raise CollocError(
                f"{self!r} has negative or infinite degree variances. Correct its rule."
            )
        return variances

    def _require(self, *quantities: Quantity) -> None:
        # Tables are cached by the dataclass fields, so other state would get another model's table.
        kind, known = type(self), self._parameter_names()
        if hidden := [name for name in vars(self) if name not in known and not hasattr(kind, name)]:
            raise CollocError(
                f"{kind.__name__} keeps {hidden} outside its fields. Make it a "
                "@dataclass(frozen=True) with its parameters as fields."
            )

    def _listed_degrees(self) -> int:
        return len(self.low_degrees)

    def _rational(self) -> Rational | None:
        return None

    def _is_formula(self) -> bool:
        return False

    def _last_degree(self) -> float:
        return MAX_SERIES_DEGREE

    def _point_terms(self, quantity: Quantity, sites: Sites) -> list[Term]:
        self._require(quantity)
        return point_terms(quantity, sites, quantity.scale(sites)[:, None])

    def _block_terms(
        self, quantity: Quantity, sites: Sites
    ) -> Iterator[tuple[Array, list[Term], list[Term] | None]]:
        self._require(quantity)
        for rule, rows in blocks.rules(self, quantity, sites):
            count = blocks.smooth_node_count(self, sites[rows])
            is_cheaper = rule.edge_nodes and count**2 < 4 * rule.edge_nodes
            distant = blocks.area_terms(quantity, sites[rows], count) if is_cheaper else None
            yield rows, blocks.block_terms(quantity, sites[rows], rule), distant

    def _add(self, out: Array, jobs: Array, a: Term, b: Term) -> None:
        # The terms carry any strike, so all directions share their tables.
        add_term_pair(self._isotropic, out, jobs, a, b)


AnyModel = TypeVar("AnyModel", bound=CovarianceModel)


def with_low_degrees(model: AnyModel, gravity_variances: Array) -> AnyModel:
    """Replace a model's first degree variances by these, of gravity anomalies in mGal²."""
    kept = model.low_degrees[len(gravity_variances) :]
    return dataclasses.replace(model, low_degrees=(*gravity_variances, *kept))


def checked_model(covariance: Any, *quantities: Quantity) -> Model:
    if not isinstance(covariance, Model):
        raise CollocError(
            f"covariance is {covariance!r}; give a model such as xc.TscherningRapp(), or None to "
            "fit one to the data."
        )
    covariance._require(*quantities)
    return covariance


def warn_below_base(model: Model, sites: Sites) -> None:
    for term in (part for part in getattr(model, "terms", [model]) if part._lies_above(sites)):
        base = "its ground" if getattr(term, "ground", ()) else f"{vars(term)['base_height']:g} m"
        warn(
            f"The covariance model holds from {base} up, and lower sites are taken to be at "
            "that height. Leave covariance= out to have one fitted that suits them, or raise them."
        )


def require_outside_sphere(model: Model, sites: Sites) -> None:
    """Refuse a site inside the Bjerhammar sphere. The sums could name only a mean height."""
    depth, lowest = getattr(model, "depth", np.inf), sites.height.min(initial=0)
    is_built_in = type(model).__module__.startswith("xcolloc.")
    if (
        is_built_in
        and -lowest >= depth
        and not getattr(model, "base_height", 0)
        and not getattr(model, "taper", None)
    ):
        raise CollocError(
            f"A height of {lowest:,.0f} m is inside the Bjerhammar sphere, which is {depth:,.0f} m "
            "deep, and the model has no finite variance there. Use a model with a greater depth (a "
            "smaller s), or check the heights."
        )
