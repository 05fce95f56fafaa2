"""The direction of slopes that come with none, from the order of their rows."""

import numpy as np
import xarray as xr

from xcolloc.data.conventions.variables import observed
from xcolloc.data.observed.arc_labels import follows_a_track
from xcolloc.data.observed.observations import groups_of, label_codes
from xcolloc.data.places.positions import POSITION_ATTRS, Positions, labels, seconds
from xcolloc.data.results.target import Target
from xcolloc.geometry import azimuth_of, normalised

# A step this many times as long as the one on a row's other side is a gap, or a jump to a new line.
_JUMP = 2.5


def with_azimuths(ds: xr.Dataset) -> xr.Dataset:
    """Give slopes the azimuth toward their arc's later rows, unless the rows follow no track."""
    if not any(quantity.needs_azimuth for quantity in observed(ds).values()):
        return ds
    layout = Positions.from_dataset(ds)
    if layout.azimuth or len(dims := layout.dims(ds)) != 1:
        return ds
    sites = Target(ds).sites
    along = {
        role: column.set_dims({dims[0]: len(sites)}).values
        for role, column in layout.track_columns(ds, dims).items()
    }
    arcs = label_codes(labels(along["arc"]))[1] if "arc" in along else np.zeros(len(sites), int)
    time = seconds(along["time"]) if "time" in along else np.zeros(len(sites))
    azimuths = np.full(len(sites), np.nan)
    for rows in groups_of(np.where(sites.is_placed, arcs, -1)):
        rows = rows[np.argsort(time[rows], kind="stable")]
        vectors = sites.vectors[rows]
        if len(rows) > 4 and not follows_a_track(vectors):
            return ds
        steps = np.pad(np.diff(vectors, axis=0), ((1, 1), (0, 0)))
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        lengths[lengths == 0] = np.inf
        tangents = normalised(steps[:-1]) * (lengths[:-1] <= _JUMP * lengths[1:])
        tangents += normalised(steps[1:]) * (lengths[1:] <= _JUMP * lengths[:-1])
        headings = azimuth_of(sites.lon[rows], sites.lat[rows], tangents)
        azimuths[rows] = np.where(tangents.any(axis=1), headings, np.nan)
    if np.isnan(azimuths).all():
        return ds
    return ds.assign_coords(azimuth=(dims, azimuths, POSITION_ATTRS["azimuth"]))
