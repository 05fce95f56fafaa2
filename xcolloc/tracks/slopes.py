"""Heights along arcs into slopes."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xcolloc.covariance.noise import has_paired_noise
from xcolloc.data.conventions.metadata import global_attrs, with_format
from xcolloc.data.conventions.reduction import scalar_coords_of_marks, with_row_marks
from xcolloc.data.observed.observations import Observations, label_codes
from xcolloc.data.observed.reading import Input
from xcolloc.data.observed.write_back import one_variable, point_dataset
from xcolloc.errors import CollocError
from xcolloc.geometry import METRES_PER_DEGREE, Sites, azimuth_of, lon_lat, separation, wrap
from xcolloc.quantities import GEOID, SLOPE, Functionals
from xcolloc.tracks.along_track import steps_along_arcs


def slopes(
    ds: xr.Dataset, *, variable: str | None = None, max_gap: float | None = None
) -> xr.Dataset:
    """Turn the heights of each arc into slopes, which are free of the arc's bias.

    The result is input for `predict`, which takes each slope as the difference over its
    ``baseline``, and honours the correlation of two slopes that share a height. Slopes keep the
    ellipsoid and the tide system of the heights.

    Parameters
    ----------
    variable : str, optional
        The observed variable to use, if there are several.
    max_gap : float, optional
        The longest step that counts, in degrees. By default it is 2.5 times the arc's median step.

    Returns
    -------
    Dataset
        ``along_track_slope`` in microradians and its noise, at the midpoints of the steps, with
        their ``azimuth``.

    Examples
    --------
    >>> import xcolloc as xc
    >>> xc.open_sample().colloc.slopes().along_track_slope.units
    'microradian'
    """
    data = Input(ds, [one_variable(ds, variable, GEOID)])
    data.require_arcs("slopes")
    heights, source = data.load(), data.sources[0]
    if not source.quantity.is_geoid or has_paired_noise(heights):
        raise CollocError(
            "slopes needs geoid heights with white noise or an xc.Noise. Use others as they are."
        )
    i, j = steps_along_arcs(heights, max_gap, "slopes")
    if "group" in heights.columns:
        groups = label_codes(heights.columns["group"])[1]
        is_shared = (groups[i] == groups[j]) & (groups[i] >= 0)
        i, j = i[is_shared], j[is_shared]
    if not len(i):
        raise CollocError("No arc has two neighbouring heights. Check the arcs, or raise max_gap.")
    values, vectors, noise = heights.values, heights.sites.vectors, heights.noise
    lon, lat = lon_lat(vectors[i] + vectors[j])
    lon = wrap(lon, heights.sites.lon[i])
    baseline = METRES_PER_DEGREE * separation(vectors[i], vectors[j])
    height = (heights.sites.height[i] + heights.sites.height[j]) / 2
    sites = Sites(lon, lat, height, azimuth_of(lon, lat, vectors[j] - vectors[i]), None, baseline)
    spread = np.hypot(noise[i], noise[j])
    follows = np.append(i[1:] == j[:-1], False)
    both = spread * np.roll(spread, -1)
    columns = {
        "source": np.zeros(len(i), dtype=int),
        "arc": heights.columns["arc"][i],
        "sequence": np.cumsum(np.append(0.0, 2.0 - follows[:-1])),
        "correlation": np.where(follows, -(noise[j] ** 2) / np.where(both > 0, both, 1.0), 0.0),
    }
    if "time" in heights.columns:
        columns["time"] = (heights.columns["time"][i] + heights.columns["time"][j]) / 2
    shared = source.shared_noise
    if "group" in heights.columns:
        columns["group"] = heights.columns["group"][i]
    # An offset cancels in a difference.
    shared = replace(shared, offset=0.0) if shared and shared.correlated else None
    slope = replace(source, name=SLOPE.name, quantity=SLOPE, is_sea_surface=False)
    sources = (replace(slope, shared_noise=shared, shared_noise_is_of_heights=bool(shared)),)
    per_metre = 1e6 / baseline
    differences = Observations(
        Functionals.from_quantity(SLOPE, sites),
        (values[j] - values[i]) * per_metre,
        spread * per_metre,
        columns,
        sources,
    )
    result = with_format(
        point_dataset(differences, ds).assign_attrs(global_attrs("slopes", ds.attrs))
    )
    return with_row_marks(result.assign_coords(scalar_coords_of_marks(ds[[source.name]])))
