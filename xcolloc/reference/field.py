"""A global gravity field model, less the normal field of an ellipsoid."""

import functools
import hashlib
from dataclasses import dataclass, replace
from importlib import resources
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.metadata import global_attrs
from xcolloc.data.conventions.reduction import FIELD, Reduction
from xcolloc.data.observed.datum import Datum
from xcolloc.data.results.request import Labels, Request
from xcolloc.data.results.target import Chunks
from xcolloc.ellipsoids import ELLIPSOIDS, TIDE_C20, ellipsoid_name, normal_zonals, tide_system_name
from xcolloc.errors import CollocError, one_of, positive, whole_number
from xcolloc.geometry import RADIUS, Array
from xcolloc.quantities import ANOMALY, GEOID, Functionals, Quantity
from xcolloc.reference.icgem import Coefficients, read_icgem
from xcolloc.reference.synthesis import Potential
from xcolloc.reference.transforms import SurfaceHarmonics, degrees_and_orders
from xcolloc.support.files import PathLike
from xcolloc.support.limits import MAX_FIELD_DEGREE

BUILTIN_FIELDS = ("EGM96", "EGM2008")
# m²/s², of the International Height Reference System.
_CONVENTIONAL_W0 = 62_636_853.4


@dataclass(frozen=True, eq=False, repr=False)
class ReferenceField:
    """A global gravity field model in spherical harmonics, less the normal field of an ellipsoid.

    Make one with `builtin`, `from_icgem` or `from_coefficients`, and pass it as ``reference=``. Two
    fields are equal if they have the same coefficients and ellipsoid.

    Attributes
    ----------
    name : str
        The model's name.
    gm : float
        Its gravitational constant, in m³/s².
    radius : float
        Its reference radius, in metres.
    ellipsoid : str
        The ellipsoid whose normal field is subtracted.
    tide_system : str or None
        None if the file does not say.
    zero_degree : bool
        Whether the term of degree 0 is kept.
    epoch : float or None
        The year for which a model that varies with time was read.
    w0 : float or None
        The geoid's potential in m²/s², if one was given.

    Examples
    --------
    >>> import xcolloc as xc
    >>> xc.ReferenceField.builtin(name="EGM2008")
    <ReferenceField EGM2008 to degree 360, WGS84, tide_free>
    """

    name: str
    gm: float
    radius: float
    ellipsoid: str
    tide_system: str | None
    zero_degree: bool
    epoch: float | None
    _harmonics: SurfaceHarmonics  # of T in m²/s²
    _error_variances: Array  # of the dimensionless coefficients
    w0: float | None = None

    @classmethod
    def from_icgem(
        cls,
        path: PathLike,
        *,
        max_degree: int | None = None,
        epoch: Any = None,
        ellipsoid: str = "WGS84",
        zero_degree: bool = False,
        w0: float | None = None,
        gm: float | None = None,
        radius: float | None = None,
        tide_system: str | None = None,
        normal_field: bool = True,
    ) -> "ReferenceField":
        """Read a file of spherical harmonic coefficients.

        Parameters
        ----------
        path : str or path
            An ICGEM file, GRACE level-2 text, or a bare table of degree, order, C and S. It may be
            gzipped, or in a zip archive.
        max_degree : int, optional
            The last degree to keep. Memory follows this, and not the size of the file.
        epoch : str, date or float, optional
            A date, or a year such as 2015.5. A model that varies with time needs it.
        ellipsoid : {"WGS84", "GRS80", "TOPEX"}, default "WGS84"
            The one whose normal field is subtracted.
        zero_degree : bool, default False
            Keep the term from the difference between the model's GM and the ellipsoid's.
        w0 : float, optional
            The geoid's potential in m²/s², such as 62636853.4. Geoid heights then have the whole
            zero-degree term. By default it is that of the ellipsoid.
        gm : float, optional
            For a bare table, its gravitational constant in m³/s².
        radius : float, optional
            For a bare table, its reference radius in metres.
        tide_system : {"mean_tide", "zero_tide", "tide_free"}, optional
            That of a file which does not say.
        normal_field : bool, default True
            False for a topographic or background model, which holds no normal field to subtract.

        Returns
        -------
        ReferenceField
            The field.

        Examples
        --------
        >>> import numpy as np
        >>> import xcolloc as xc
        >>> rows = [[2, 0, -4.8417e-4, 0], [2, 1, 0, 0], [2, 2, 2.44e-6, -1.4e-6]]
        >>> np.savetxt("model.txt", rows, "%d %d %g %g")
        >>> xc.ReferenceField.from_icgem("model.txt", gm=3.986004e14, radius=6378136.3).max_degree
        2
        """
        ellipsoid = ellipsoid_name(ellipsoid)
        degree = None if max_degree is None else whole_number("max_degree", max_degree)
        model = read_icgem(path, degree, epoch, gm, radius)
        if tide_system is not None and model.tide_system not in (
            None,
            tide_system_name(tide_system),
        ):
            raise CollocError(f"{path} is {model.tide_system}. Convert it with in_tide_system.")
        model = replace(model, tide_system=tide_system_name(tide_system)) if tide_system else model
        return cls._of(model, ellipsoid, zero_degree, w0, normal_field)

    @classmethod
    def from_coefficients(
        cls,
        cosine: Any,
        sine: Any,
        *,
        gm: float,
        radius: float,
        name: str = "unnamed",
        tide_system: str | None = None,
        ellipsoid: str = "WGS84",
        zero_degree: bool = False,
        w0: float | None = None,
        normal_field: bool = True,
    ) -> "ReferenceField":
        """Make a field from arrays of fully normalised coefficients of the whole potential.

        Parameters
        ----------
        cosine, sine : array
            Square, and indexed [degree, order].
        gm : float
            The model's gravitational constant, in m³/s².
        radius : float
            Its reference radius, in metres.
        name : str, default "unnamed"
            The name that results record.
        tide_system : {"mean_tide", "zero_tide", "tide_free"}, optional
            That of the coefficients.
        ellipsoid : {"WGS84", "GRS80", "TOPEX"}, default "WGS84"
            The one whose normal field is subtracted.
        zero_degree : bool, default False
            Keep the term from the difference between the model's GM and the ellipsoid's.
        w0 : float, optional
            The geoid's potential in m²/s², such as 62636853.4. Geoid heights then have the whole
            zero-degree term. By default it is that of the ellipsoid.
        normal_field : bool, default True
            False for a topographic or background model, which holds no normal field to subtract.

        Returns
        -------
        ReferenceField
            The field.

        Examples
        --------
        >>> import numpy as np
        >>> import xcolloc as xc
        >>> cosine, sine = np.zeros((2, 3, 3))
        >>> cosine[2, 0], cosine[2, 2] = -4.8417e-4, 2.44e-6
        >>> xc.ReferenceField.from_coefficients(cosine, sine, gm=3.986004e14, radius=6378136.3).name
        'unnamed'
        """
        c, s = np.array(cosine, dtype=float), np.array(sine, dtype=float)
        is_square = c.ndim == 2 and c.shape == s.shape == c.shape[::-1]
        if not is_square or not np.isfinite(c + s).all() or np.triu(c, 1).any():
            raise CollocError("Give two finite square arrays, indexed [degree, order].")
        whole_number("The degree", len(c) - 1, 0, MAX_FIELD_DEGREE)
        size = positive("gm", gm), positive("radius", radius)
        tides = None if tide_system is None else tide_system_name(tide_system)
        coefficients = Coefficients(name, *size, tides, c, s, np.zeros(len(c)), None)
        return cls._of(coefficients, ellipsoid_name(ellipsoid), zero_degree, w0, normal_field)

    @classmethod
    def builtin(
        cls,
        max_degree: int = 360,
        *,
        name: str = "EGM96",
        ellipsoid: str = "WGS84",
        zero_degree: bool = False,
        w0: float | None = None,
    ) -> "ReferenceField":
        """Take a model that ships with the package, to degree 360, tide-free, with its errors.

        Parameters
        ----------
        max_degree : int, default 360
            The last degree to keep.
        name : {"EGM96", "EGM2008"}, default "EGM96"
            The model of Lemoine and others (1998), or the better one of Pavlis and others (2012).
        ellipsoid : {"WGS84", "GRS80", "TOPEX"}, default "WGS84"
            The one whose normal field is subtracted.
        zero_degree : bool, default False
            Keep the term from the difference between the model's GM and the ellipsoid's.
        w0 : float, optional
            The geoid's potential in m²/s², such as 62636853.4. Geoid heights then have the whole
            zero-degree term. By default it is that of the ellipsoid.

        Returns
        -------
        ReferenceField
            The field.

        Examples
        --------
        >>> import xcolloc as xc
        >>> xc.ReferenceField.builtin(180)
        <ReferenceField EGM96 to degree 180, WGS84, tide_free>
        """
        model = _builtin(one_of("built-in field", str(name).upper(), BUILTIN_FIELDS))
        return cls._of(model, ellipsoid_name(ellipsoid), zero_degree, w0).truncate(max_degree)

    @classmethod
    def _of(
        cls,
        model: Coefficients,
        ellipsoid: str,
        zero_degree: bool,
        w0: float | None = None,
        normal_field: bool = True,
    ) -> "ReferenceField":
        _require_the_earths(model, normal_field)
        w0 = None if w0 is None else _checked_w0(w0)
        zero_degree = zero_degree or w0 is not None
        last, body = len(model.cosine) - 1, ELLIPSOIDS[ellipsoid]
        degrees, orders = degrees_and_orders(last)
        cosine, sine = model.cosine[degrees, orders], model.sine[degrees, orders]
        mass_ratio = body.geocentric_grav_const / model.gm
        # Order 0 comes first, so there the degree is the index.
        mass_ratio *= bool(normal_field)
        cosine[0] = (cosine[0] or float(normal_field)) - mass_ratio if zero_degree else 0.0
        for n, zonal in normal_zonals(ellipsoid).items():
            if n <= last:
                cosine[n] -= zonal * mass_ratio * (body.semimajor_axis / model.radius) ** n
        scale = model.gm / model.radius
        return cls(
            model.name,
            model.gm,
            model.radius,
            ellipsoid,
            model.tide_system,
            bool(zero_degree),
            model.epoch,
            SurfaceHarmonics.from_real(cosine * scale, sine * scale, last),
            model.error_variances,
            w0,
        )

    @property
    def max_degree(self) -> int:
        """The last degree of the field.

        Examples
        --------
        >>> import xcolloc as xc
        >>> xc.ReferenceField.builtin().max_degree
        360
        """
        return self._harmonics.max_degree

    @functools.cached_property
    def checksum(self) -> str:
        """A digest of the coefficients, by which results and residuals name their field.

        It is taken in single precision, so that it is the same on every platform.

        Examples
        --------
        >>> import xcolloc as xc
        >>> len(xc.ReferenceField.builtin(20).checksum)
        32
        """
        digest = hashlib.sha256(f"{self.ellipsoid} {self.radius!r}".encode())
        digest.update(b"" if self.w0 is None else repr(float(self.w0)).encode())
        digest.update((self._harmonics.packed + 0.0).astype("<c8").tobytes())
        return digest.hexdigest()[:32]

    @property
    def degree_variances(self) -> Array:
        """The variance that each degree adds to the gravity anomaly in mGal², indexed by degree.

        Examples
        --------
        >>> import xcolloc as xc
        >>> xc.ReferenceField.builtin(3).degree_variances.round()
        array([ 0.,  0.,  8., 34.])
        """
        return self._as_gravity(self._harmonics.degree_variances * (self.radius / self.gm) ** 2)

    @property
    def error_degree_variances(self) -> Array:
        """The variance that each degree adds to the error of the gravity anomaly, in mGal².

        They come from the sigmas of the coefficients, and are zero if the file has none.

        Examples
        --------
        >>> import xcolloc as xc
        >>> round(float(xc.ReferenceField.builtin().error_degree_variances.sum() ** 0.5))
        8
        """
        return self._as_gravity(self._error_variances)

    def _as_gravity(self, variances: Array) -> Array:
        # As GRAVSOFT does, the coefficients are taken to hold on the sphere R.
        degrees = np.arange(len(variances))
        return np.asarray(variances * ((degrees - 1) * 1e5 * self.gm / RADIUS**2) ** 2)

    def truncate(self, max_degree: int) -> "ReferenceField":
        """Drop the field's higher degrees.

        Parameters
        ----------
        max_degree : int
            The last degree to keep.

        Returns
        -------
        ReferenceField
            A new field.

        Examples
        --------
        >>> import xcolloc as xc
        >>> xc.ReferenceField.builtin().truncate(90).max_degree
        90
        """
        count = whole_number("max_degree", max_degree, 0, self.max_degree) + 1
        harmonics = self._harmonics.filtered(np.ones(count))
        return replace(self, _harmonics=harmonics, _error_variances=self._error_variances[:count])

    def in_tide_system(self, tide_system: str) -> "ReferenceField":
        """Convert the field's coefficient C20 to another tide system.

        Parameters
        ----------
        tide_system : {"mean_tide", "zero_tide", "tide_free"}
            The one wanted.

        Returns
        -------
        ReferenceField
            A new field.

        Examples
        --------
        >>> import xcolloc as xc
        >>> xc.ReferenceField.builtin(20).in_tide_system("zero_tide")
        <ReferenceField EGM96 to degree 20, WGS84, zero_tide>
        """
        wanted = tide_system_name(tide_system)
        if self.tide_system is None or self.max_degree < 2:
            raise CollocError(
                f"The tide system of {self.name} is unknown, or it has no degree 2. Add a line "
                "'tide_system' to its file's header."
            )
        packed = self._harmonics.packed.copy()
        change = TIDE_C20[wanted] - TIDE_C20[self.tide_system]
        packed[2] += change * self.gm / self.radius * np.sqrt(4 * np.pi)
        return replace(
            self, tide_system=wanted, _harmonics=SurfaceHarmonics(packed, self.max_degree)
        )

    def evaluate(
        self, quantity: str | list[str], at: xr.Dataset, *, chunks: Chunks = None
    ) -> xr.Dataset:
        """Compute the field's values at points, on a grid or as block means, at any height.

        Parameters
        ----------
        quantity : str or list of str
            Names from the table of quantities, such as "gravity_anomaly" or "geoid_height".
        at : Dataset
            Where to estimate: `points`, a `grid`, `blocks`, or any Dataset with positions.
        chunks : "auto" or dict, optional
            Chunk lengths along the target's dimensions, for a lazy result.

        Returns
        -------
        Dataset
            One variable for each quantity, on the coordinates of `at`.

        Examples
        --------
        >>> import xcolloc as xc
        >>> lowest = xc.ReferenceField.builtin().evaluate("geoid_height", xc.points(78.75, 4.75))
        >>> round(lowest.geoid_height.item())
        -106
        """
        attrs, reduction = global_attrs("harmonic synthesis", {}), self._reduction
        labels = Labels(attrs, reduction.carriers, self._datum.attrs)
        return Request(quantity, at, chunks=chunks).evaluated(reduction.effect, labels)

    @property
    def _reduction(self) -> Reduction:
        effect: Any = Potential(self._harmonics, self.radius, self.ellipsoid)
        if self.w0 is not None:
            excess = self.w0 - ELLIPSOIDS[self.ellipsoid].reference_normal_gravity_potential
            effect = functools.partial(_above_level, effect, float(excess))
        return Reduction(
            FIELD,
            self.checksum,
            self._description,
            effect,
            resolution=180 / max(self.max_degree, 1),
            leftover=functools.partial(_largest_leftover, self.max_degree),
        )

    @property
    def _datum(self) -> Datum:
        return Datum(self.ellipsoid, self.tide_system)

    @property
    def _description(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "max_degree": self.max_degree,
            "gm": self.gm,
            "radius": self.radius,
            "ellipsoid": self.ellipsoid,
            "tide_system": self.tide_system or "unknown",
            "zero_degree": self.zero_degree,
            "w0": self.w0,
            "epoch": self.epoch,
            "checksum": self.checksum,
            "error_degree_variances": self.error_degree_variances,
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReferenceField) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def __repr__(self) -> str:
        tides = self.tide_system or "unknown tide system"
        return (
            f"<ReferenceField {self.name} to degree {self.max_degree}, {self.ellipsoid}, {tides}>"
        )


def _require_the_earths(model: Coefficients, normal_field: bool) -> None:
    earth = ELLIPSOIDS["WGS84"]
    ratios = model.gm / earth.geocentric_grav_const, model.radius / earth.semimajor_axis
    if max(abs(ratio - 1) for ratio in ratios) > 0.02:
        raise CollocError(
            f"{model.name} has GM = {model.gm:g} m³/s² and a radius of {model.radius:g} m, so it "
            "is the field of another body, or in other units. xcolloc works on the Earth, in "
            "metres."
        )
    if len(model.cosine) < 3:
        return
    flattening = model.cosine[2, 0] / normal_zonals("WGS84")[2]
    if normal_field and abs(flattening - 1) > 0.1:
        raise CollocError(
            f"{model.name} has C20 = {model.cosine[2, 0]:g}, where the Earth has −0.000484, so the "
            "geoid would be off by kilometres. If it is a topographic or background model, which "
            "holds no normal field, pass normal_field=False. Otherwise check its normalisation."
        )
    if not normal_field and abs(flattening) > 0.5:
        raise CollocError(f"{model.name} does hold the Earth's flattening; leave normal_field out.")


def _checked_w0(w0: Any) -> float:
    if abs(positive("w0", w0) - _CONVENTIONAL_W0) > 1_000:
        raise CollocError(
            f"w0 is {w0}; give the geoid's potential in m²/s², such as {_CONVENTIONAL_W0}."
        )
    return float(w0)


def _above_level(potential: Potential, excess: float, functionals: Functionals) -> Array:
    """For a geoid whose potential is `excess` above the ellipsoid's.

    Bruns's formula becomes N = (T − excess) / γ, and a gravity anomaly gains 2 · excess / r.
    """
    values = potential(functionals)
    for quantity, factor in (GEOID, -1), (ANOMALY, 2):
        rows = np.flatnonzero(functionals.codes == quantity.code)
        values[rows] += factor * excess * quantity.scale(functionals.sites[rows])
    return values


def _largest_leftover(max_degree: int, quantity: Quantity) -> float:
    """Ten times the rms that Kaula's rule gives the degrees beyond, and 3 m for a height datum."""
    n = np.arange(max(max_degree + 1, 2), 4.0 * MAX_FIELD_DEGREE)
    potential = (1e-5 * ELLIPSOIDS["WGS84"].geocentric_grav_const / RADIUS / n**2) ** 2 * (
        2 * n + 1
    )
    return 10 * float(np.sqrt(potential @ quantity.power(n))) + 3.0 * quantity.is_geoid


@functools.cache
def _builtin(name: str) -> Coefficients:
    """sample_data/make.py writes the file: C below the diagonal, S transposed above it."""
    with (
        resources.files(__package__).joinpath(f"{name.lower()}.npz").open("rb") as file,
        np.load(file) as data,
    ):
        both = data["coefficients"].astype(float)
        both[: len(data["low"]), : len(data["low"])] = data["low"]
        sine = np.zeros_like(both)
        sine[:, 1:] = np.triu(both, 1).T[:, :-1]
        errors = data["error_variances"]
    return Coefficients(
        name, 3.986004415e14, 6378136.3, "tide_free", np.tril(both), sine, errors, None
    )
