"""How places become a map's x and y, and how its edges are labelled."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from xcolloc.data.places.coordinate_systems import axis_unit, from_lon_lat, to_lon_lat
from xcolloc.geometry import Array, lon_span, wrap

Projection = Literal["auto", "geographic", "polar"]
PROJECTIONS: tuple[Projection, ...] = get_args(Projection)
_ROUND_STEPS = (
    *(k / 3600 for k in (1, 2, 5, 10, 20, 30)),
    *(k / 60 for k in (1, 2, 5, 10, 15, 30)),
)
_ROUND_STEPS += 1, 2, 5, 10, 20, 30, 60, 90
GRATICULE = {"color": "0.25", "linewidth": 0.4, "alpha": 0.35}


def degree_label(angle: float, letters: str) -> str:
    """Write an angle such as 34°W or 46°30′N. `letters` is "EW" or "NS"."""
    angle = float(wrap(angle)) if letters == "EW" else angle
    minutes, seconds = divmod(round(abs(angle) * 3600), 60)
    degrees, minutes = divmod(minutes, 60)
    text = f"{degrees}°" + f"{minutes:02d}′" * bool(minutes or seconds)
    text += f"{seconds:02d}″" * bool(seconds)
    return text if text in ("0°", "180°") else text + letters[int(angle < 0)]


def round_ticks(low: float, high: float, most: float) -> Array:
    step = next((step for step in _ROUND_STEPS if (high - low) / step <= most), 90)
    return np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step


def _samples(ax: Any) -> tuple[Array, Array]:
    """Return a lattice over what the axes show."""
    x, y = np.meshgrid(
        *(np.linspace(low, high, 101) for low, high in (ax.get_xlim(), ax.get_ylim()))
    )
    return x, y


class MapFrame:
    """A map's axes. Data are drawn at `to_map` with the `keywords`; `to_globe` is the inverse."""

    aspect = 1.0

    @property
    def keywords(self) -> dict[str, Any]:
        return {}

    def to_map(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def to_globe(self, x: Array, y: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def fit(self, ax: Any, limits: tuple[float, float, float, float]) -> None:
        ax.set(xlim=limits[:2], ylim=limits[2:], aspect=self.aspect)

    def label(self, ax: Any) -> None:
        raise NotImplementedError


@dataclass
class Geographic(MapFrame):
    """Longitude and latitude, true to scale at the middle. Longitudes lie around `centre`."""

    centre: float
    aspect: float

    @classmethod
    def around(cls, lon: Array, lat: Array) -> "Geographic":
        """Centre the map in the data's own convention of longitude, if that has no jump in them."""
        west, east = lon_span(lon)
        is_plain = np.ptp(lon) <= east - west + 1e-6 or east - west > 300
        centre = (lon.min() + lon.max()) / 2 if is_plain else wrap((west + east) / 2, 90)
        middle = np.radians(lat.min() + lat.max()) / 2
        return cls(float(centre), 1 / max(float(np.cos(middle)), 0.1))

    def to_map(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        return np.where(np.abs(lon - self.centre) <= 180, lon, wrap(lon, self.centre)), lat

    def to_globe(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, y

    def fit(self, ax: Any, limits: tuple[float, float, float, float]) -> None:
        super().fit(ax, (*limits[:2], max(limits[2], -90), min(limits[3], 90)))

    def label(self, ax: Any) -> None:
        from matplotlib.ticker import Locator

        class RoundDegrees(Locator):
            """Ticks that ask the axis each time, so that the labels follow a zoom or a new size."""

            def __call__(self) -> Any:
                axis: Any = self.axis
                low, high = sorted(axis.get_view_interval())
                points = axis.axes.bbox.size["xy".index(axis.axis_name)] * 72 / axis.figure.dpi
                room = 42 if axis.axis_name == "y" else 48 if high - low > 5 else 66
                ticks = round_ticks(low, high, float(np.clip(points / room, 2, 8)))
                # One label would give no scale.
                finer = round_ticks(low, high, 5)
                return ticks if len(ticks) > 1 else finer[:: max(len(finer) - 1, 1)]

        for axis, letters in (ax.xaxis, "EW"), (ax.yaxis, "NS"):
            axis.set_major_locator(RoundDegrees())
            axis.set_major_formatter(lambda angle, _, sides=letters: degree_label(angle, sides))


@dataclass
class Polar(MapFrame):
    """A stereographic map in units of about a degree. `sign` is 1 in the north, −1 in the south."""

    sign: float

    def to_map(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        radius = np.degrees(2 * np.tan(np.radians(np.minimum(90 - self.sign * lat, 170)) / 2))
        return radius * np.sin(np.radians(lon)), -self.sign * radius * np.cos(np.radians(lon))

    def to_globe(self, x: Array, y: Array) -> tuple[Array, Array]:
        colatitude = 2 * np.degrees(np.arctan(np.radians(np.hypot(x, y)) / 2))
        return np.degrees(np.arctan2(x, -self.sign * y)), self.sign * (90 - colatitude)

    def label(self, ax: Any) -> None:
        """Name meridians where they leave the map, and parallels between two of those."""
        from matplotlib.patheffects import withStroke

        (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
        lon, lat = self.to_globe(*_samples(ax))
        west, east = (-180.0, 179.0) if left < 0 < right and bottom < 0 < top else lon_span(lon)
        meridians, parallels = round_ticks(west, east, 12), round_ticks(lat.min(), lat.max(), 6)
        ticks: dict[str, dict[float, str]] = {"x": {}, "y": {}}
        for meridian in meridians:
            x, y = self.to_map(np.full(2, meridian), np.array([90.0, -80.0]) * self.sign)
            ax.plot(x, y, **GRATICULE, scalex=False, scaley=False)
            for name, edge, along, across, ends in (
                ("x", bottom, x[1], y[1], (left, right)),
                ("y", left, y[1], x[1], (bottom, top)),
            ):
                if edge * across > 1e-6 and ends[0] <= along * edge / across <= ends[1]:
                    ticks[name][along * edge / across] = degree_label(meridian, "EW")
        for name, axis in ("x", ax.xaxis), ("y", ax.yaxis):
            axis.set_ticks(list(ticks[name]), list(ticks[name].values()))
        halo = [withStroke(linewidth=2, foreground="white")]
        middle = self.to_globe(np.array(right + 1.1 * left) / 2, np.array(top + 1.1 * bottom) / 2)[
            0
        ]
        for parallel in parallels[np.abs(parallels) < 90]:
            circle = self.to_map(np.linspace(0, 360, 721), np.full(721, parallel))
            ax.plot(*circle, **GRATICULE, scalex=False, scaley=False)
            x, y = self.to_map(np.array(45.0) if east - west > 350 else middle, parallel)
            margin = (right - left) / 15
            if left + margin < x < right - margin and bottom + margin < y < top - margin:
                text = degree_label(parallel, "NS")
                ax.text(x, y, text, size="small", ha="center", va="center", path_effects=halo)
        ax.set(xlim=(left, right), ylim=(bottom, top))


@dataclass
class Projected(MapFrame):
    """The Dataset's own eastings and northings."""

    crs: Any

    def to_map(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        return from_lon_lat(self.crs, lon, lat)

    def to_globe(self, x: Array, y: Array) -> tuple[Array, Array]:
        return to_lon_lat(self.crs, x, y)

    def label(self, ax: Any) -> None:
        unit = axis_unit(self.crs)
        is_wide = np.ptp(ax.get_xlim()) > 2000 or max(np.abs(ax.get_ylim())) > 1e4
        unit, size = ("km", 1e3) if unit == "m" and is_wide else (unit, 1.0)
        for axis, name in (ax.xaxis, "easting"), (ax.yaxis, "northing"):
            axis.set_major_formatter(lambda value, _: f"{value / size:.8g}".replace("-", "−"))
            axis.set_label_text(f"{name} ({unit})")
        ax.locator_params(nbins=5)


@dataclass
class OnCartopy(MapFrame):
    """Axes that do their own projecting."""

    plain: Geographic
    projection: Any

    @property
    def keywords(self) -> dict[str, Any]:
        from cartopy.crs import PlateCarree

        return {"transform": PlateCarree()}

    def to_map(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        return self.plain.to_map(lon, lat)

    def to_globe(self, x: Array, y: Array) -> tuple[Array, Array]:
        places = self.keywords["transform"].transform_points(self.projection, x, y)
        # Beyond the world's outline, some projections start on a second turn.
        back = self.projection.transform_points(self.keywords["transform"], *places.T[:2])
        with np.errstate(invalid="ignore"):
            misses = np.hypot(back[..., 0].T - x, back[..., 1].T - y)
        places[~(misses < np.ptp(x) / 100)] = np.nan
        return places[..., 0], places[..., 1]

    def fit(self, ax: Any, limits: tuple[float, float, float, float]) -> None:
        """Fit the axes to the limits, unless the user has set an extent."""
        if not ax.get_autoscale_on():
            return
        lon, lat = np.meshgrid(np.linspace(*limits[:2], 91), np.linspace(*limits[2:], 91))
        places = self.projection.transform_points(
            self.keywords["transform"], lon.ravel(), lat.ravel().clip(-90, 90)
        )
        seen = places[np.isfinite(places).all(axis=1)]
        if len(seen):
            low, high = seen.min(axis=0), seen.max(axis=0)
            ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))

    def label(self, ax: Any) -> None:
        if any(type(artist).__name__ == "Gridliner" for artist in ax.artists):
            return
        # Across 180°, cartopy would choose the meridians of a world map.
        lon = self.to_globe(*_samples(ax))[0]
        west, east = lon_span(lon[np.isfinite(lon)])
        meridians = np.sort(wrap(round_ticks(west, east, 5))) if east - west < 180 else None
        ax.gridlines(draw_labels=["bottom", "left"], xlocs=meridians, **GRATICULE)


def frame_for(lon: Array, lat: Array, crs: Any, projection: str, ax: Any) -> MapFrame:
    """Choose the frame for positions that are all known. `ax` may be None."""
    if hasattr(ax, "set_extent"):
        return OnCartopy(Geographic.around(lon, lat), ax.projection)
    if projection == "auto" and crs is not None and crs.is_projected:
        return Projected(crs)
    sign = 1.0 if lat.mean() >= 0 else -1.0
    west, east = lon_span(lon)
    is_wide = east - west > (20 if (sign * lat).max() > 85 else 120)
    if projection == "polar" or (projection == "auto" and (sign * lat).min() >= 50 and is_wide):
        return Polar(sign)
    return Geographic.around(lon, lat)
