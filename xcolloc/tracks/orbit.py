"""Ground tracks of a circular orbit."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import xarray as xr

from xcolloc.data.observed.write_back import POINT, as_dates, site_coordinates
from xcolloc.data.results.target_builders import Region, region_box
from xcolloc.ellipsoids import ELLIPSOIDS
from xcolloc.errors import CollocError, finite, positive, whole_number
from xcolloc.geometry import Array, Sites, azimuth_of, unit_vectors, wrap

_EARTH = ELLIPSOIDS["WGS84"]
_J2 = 1.08263e-3
_MOST_MISSES = 5_000
# Degrees, about 10 m.
_FINEST_SPACING = 1e-4


@dataclass(frozen=True)
class Orbit:
    """A circular orbit whose node drifts under the Earth's flattening, for simulated tracks.

    The defaults are those of GEOS-3.

    Parameters
    ----------
    inclination : float, default 115
        In degrees.
    altitude : float, default 843000
        In metres.
    node : float, default 0
        The longitude of the first ascending node, in degrees.

    Examples
    --------
    >>> import xcolloc as xc
    >>> jason = xc.Orbit(inclination=66, altitude=1336e3)
    """

    inclination: float = 115.0
    altitude: float = 843_000.0
    _: KW_ONLY
    node: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < positive("inclination", self.inclination) < 180:
            raise CollocError(f"inclination is {self.inclination}; give degrees between 0 and 180.")
        positive("altitude", self.altitude)
        finite("node", self.node)

    @property
    def period(self) -> float:
        """The time of one revolution, in seconds.

        Examples
        --------
        >>> import xcolloc as xc
        >>> round(xc.Orbit().period / 60)
        102
        """
        axis = _EARTH.semimajor_axis + self.altitude
        return float(2 * np.pi * np.sqrt(axis**3 / _EARTH.geocentric_grav_const))

    def ground_track(self, seconds: Array) -> tuple[Array, Array]:
        """Compute the places under the satellite, on the sphere.

        Parameters
        ----------
        seconds : array
            Times since the first ascending node.

        Returns
        -------
        tuple of ndarray
            Longitudes and latitudes in degrees.

        Examples
        --------
        >>> import numpy as np
        >>> import xcolloc as xc
        >>> orbit = xc.Orbit(inclination=66)
        >>> lon, lat = orbit.ground_track(np.array([orbit.period / 4]))
        >>> lat.round()
        array([66.])
        """
        tilt, angle = np.radians(self.inclination), 2 * np.pi * seconds / self.period
        ratio = _EARTH.semimajor_axis / (_EARTH.semimajor_axis + self.altitude)
        drift = -1.5 * _J2 * ratio**2 * np.cos(tilt) * angle - _EARTH.angular_velocity * seconds
        lon = np.arctan2(np.cos(tilt) * np.sin(angle), np.cos(angle)) + drift
        return self.node + np.degrees(lon), np.degrees(np.arcsin(np.sin(tilt) * np.sin(angle)))

    def tracks(
        self, region: Region, *, arcs: int, spacing: float, shortest: int = 10
    ) -> xr.Dataset:
        """List the first passes over a region, as a target for `simulate`.

        Parameters
        ----------
        region : tuple of float
            (west, east, south, north) in degrees. It may cross 180°.
        arcs : int
            How many passes.
        spacing : float
            The mean degrees of arc between samples, which are even in time.
        shortest : int, default 10
            Passes with fewer samples in the region are skipped.

        Returns
        -------
        Dataset
            Points with ``arc``, ``time`` and ``azimuth``.

        Examples
        --------
        >>> import numpy as np
        >>> import xcolloc as xc
        >>> np.unique(xc.Orbit().tracks((0, 8, 0, 8), arcs=3, spacing=0.1).arc).tolist()
        [0, 1, 2]
        """
        box, wanted = region_box(region), whole_number("arcs", arcs, 1)
        if positive("spacing", spacing) < _FINEST_SPACING:
            raise CollocError(
                f"spacing is {spacing}; give degrees of arc, at least {_FINEST_SPACING}."
            )
        turns = np.linspace(0, self.period / 2, 2001) - self.period / 4
        path = unit_vectors(*self.ground_track(turns))
        speed = np.degrees(np.linalg.norm(np.diff(path, axis=0), axis=1)) / (turns[1] - turns[0])
        lat = self.ground_track(turns[1:])[1]
        within = box.holds_lat(lat)
        step = positive("spacing", spacing) / (
            speed[within].mean() if within.any() else speed.mean()
        )
        passes: list[Array] = []
        half = misses = 0
        while len(passes) < wanted:
            start = self.period * (half / 2 - 0.25)
            seconds = step * np.arange(np.ceil(start / step), (start + self.period / 2) / step)
            inside = np.flatnonzero(box.holds(*self.ground_track(seconds)))
            runs = [
                r
                for r in np.split(inside, np.flatnonzero(np.diff(inside) > 1) + 1)
                if len(r) >= max(shortest, 1)
            ]
            passes += [seconds[run] for run in runs]
            half, misses = half + 1, 0 if runs else misses + 1
            if misses > _MOST_MISSES:
                raise CollocError(
                    f"The orbit does not pass over {tuple(region)}. Change the inclination or the "
                    "region."
                )
        seconds = np.concatenate(passes[:wanted])
        lon, lat = self.ground_track(seconds)
        lon = wrap(lon, (box.west + box.east) / 2)
        ahead, behind = (unit_vectors(*self.ground_track(seconds + shift)) for shift in (0.5, -0.5))
        coords = site_coordinates(Sites(lon, lat, 0 * lon, azimuth_of(lon, lat, ahead - behind)))
        labels = np.repeat(np.arange(wanted, dtype=np.int32), [len(run) for run in passes[:wanted]])
        coords["arc"] = xr.Variable(POINT, labels, {"long_name": "arc"})
        coords["time"] = xr.Variable(
            POINT, as_dates(seconds), {"long_name": "time", "standard_name": "time"}
        )
        return xr.Dataset(coords=coords)
