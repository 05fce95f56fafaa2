"""Simple surfaces that take up the offset and tilt of a height datum."""

from typing import Literal, get_args

import numpy as np

from xcolloc.geometry import Array, Sites, heading_vectors, lon_lat

Trend = Literal["constant", "plane", "four_parameters"]
TRENDS: tuple[Trend, ...] = get_args(Trend)


def trend_columns(sites: Sites, trend: str, around: Sites | None = None) -> Array:
    """Return the design matrix. The axes lie at the middle of the sites `around`, or of these.

    The four parameters are a constant and a shift of the ellipsoid's centre. They are taken along
    the local axes, since over a small area the Earth's own axes give nearly equal columns.
    """
    centre = (sites if around is None else around).vectors.mean(axis=0)
    centre /= np.linalg.norm(centre)
    across = sites.vectors @ heading_vectors(*lon_lat(centre), np.array([90.0, 0.0])).T
    bowl = ((sites.vectors - centre) ** 2).sum(axis=1) / 2
    return np.column_stack([np.ones(len(sites)), across, bowl])[:, : (1, 3, 4)[TRENDS.index(trend)]]
