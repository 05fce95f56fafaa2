import numpy as np
import pytest

import xcolloc as xc
from tests.support import MODEL, G, scatter


def holding(values, error):
    return (
        scatter(len(values))
        .assign(gravity_anomaly=("point", np.asarray(values, dtype=float)))
        .colloc.declare(G, noise=error)
    )


@pytest.mark.parametrize(
    ("count", "rms", "errors", "f", "critical", "accepted"),
    [
        (30, 11.5, (3.2, 13.6), 1.5, 2.1, True),
        (6, 3.8, (1.0, 2.4), 2.1, 5.8, True),
        (16, 7.7, (3.3, 2.9), 3.1, 2.8, False),
    ],
)
def test_table_6_11(count, rms, errors, f, critical, accepted):
    found = holding(rms * (-1) ** np.arange(count), errors[0]).colloc.compare(
        holding(np.zeros(count), errors[1])
    )
    assert (round(found.f.item(), 1), round(found.f_critical.item(), 1), found.accepted) == (
        f,
        critical,
        accepted,
    )


def test_statistics_leave_out_nan():
    found = holding([1, 3, np.nan, 8], 2).colloc.compare(holding([0, 0, 0, 0], 0))
    assert [
        found[k].item() for k in ("count", "mean", "min", "max", "within_two_sigma")
    ] == pytest.approx([3, 4, 1, 8, 2 / 3])


def test_grids_are_matched_by_position():
    grid = xc.simulate(MODEL, xc.grid((-2, 2, 40, 43), 1), G)
    turned = (
        grid.isel(lat=slice(None, None, -1))
        .transpose("lon", "lat")
        .assign_coords(lon=grid.lon % 360)
    )
    assert grid.colloc.compare(turned).rms == 0
    with pytest.raises(xc.CollocError, match="same positions"):
        grid.colloc.compare(grid.assign_coords(lon=grid.lon + 0.5))
