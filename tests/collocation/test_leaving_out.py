"""Rows that are left out, against a solution that never saw them. All data are simulated."""

import numpy as np
import pytest

import xcolloc as xc
from tests.support import G, N, rms, with_added
from xcolloc.collocation.leaving_out import leave_out
from xcolloc.geometry import Sites
from xcolloc.pipeline.settings import Settings

ROUGH = xc.TscherningRapp().above(360)


def passes(**errors):
    at = xc.Orbit(98.5, 790e3).tracks((0, 3, 0, 3), arcs=50, spacing=0.06)
    return xc.simulate(ROUGH, at, noise=0.05, **errors)


def left_out(ds, by, near=None, **options):
    settings = Settings(covariance=ROUGH, **options)
    return next(iter(leave_out(settings.problem(ds), settings, by, near=near).values()))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"cap": 1}, {"cap": 1, "stepwise": True, "local_scale": True}])
def test_an_arc_that_is_left_out_takes_no_part_in_its_own_prediction(options):
    """Not through distant means, nor through its bias. Only the local strength has seen it."""
    ds, parameters = passes(arc_bias=0.3), [xc.ArcBias(sigma=0.3)]
    is_out = ds.arc.values == np.bincount(ds.arc.values).argmax()
    rows = left_out(ds, "arc", parameters=parameters, **options)
    direct = ds.isel(point=~is_out).colloc.predict(
        N, ds.isel(point=is_out), covariance=ROUGH, parameters=parameters, cap=None
    )
    errors = np.sqrt(direct[f"{N}_error"].values ** 2 + 0.05**2 + 0.3**2)
    assert rms((rows.misses[is_out] - (ds[N].values[is_out] - direct[N].values)) / errors) < 0.15
    assert rows.errors[is_out] == pytest.approx(errors, rel=0.05)


@pytest.mark.slow
def test_the_miss_of_an_arc_follows_its_values_one_for_one():
    ds = passes()
    is_out = ds.arc.values == np.bincount(ds.arc.values).argmax()
    before, after = (left_out(with_added(ds, N, k * is_out), "arc", cap=1) for k in (0.0, 0.5))
    assert (after.misses - before.misses)[is_out] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("by", "apart"), [("row", 0.5), ("arc", 0.2), (0.3, 0.2)])
def test_slopes_in_tiles_agree_with_the_exact_system(by, apart):
    """One slope follows in part from the sum of all others on its arc, which a tile cuts short."""
    ds = passes().colloc.slopes()
    tiled, exact = (left_out(ds, by, cap=cap) for cap in (1, None))
    assert rms((tiled.misses - exact.misses) / exact.errors) < apart
    ratios = [rms(rows.misses / rows.errors) for rows in (tiled, exact)]
    assert ratios[0] == pytest.approx(ratios[1], abs=0.03)


def test_only_the_tiles_near_some_sites_are_solved():
    at = xc.points(*np.random.default_rng(0).uniform(0, 4, (2, 600)))
    ds = xc.simulate(ROUGH, at, G, noise=1)
    some = left_out(ds, "row", Sites.at(at.lon.values[:1], at.lat.values[:1]), cap=1)
    is_solved = np.isfinite(some.misses)
    assert is_solved[0] and is_solved.mean() < 0.2
    assert some.misses[is_solved] == pytest.approx(left_out(ds, "row", cap=1).misses[is_solved])


def test_a_tight_limit_leaves_no_row_unchecked():
    ds = xc.simulate(
        ROUGH, xc.points(*np.random.default_rng(0).uniform(0, 2, (2, 300))), G, noise=1
    )
    assert np.isfinite(left_out(ds, "row", cap=2.5, max_tile_observations=100).misses).all()


def test_a_row_at_the_very_edge_of_a_tile_is_checked():
    ds = xc.simulate(ROUGH, xc.points(np.cumsum(np.full(10, 0.1)), 0.5), G, noise=1)
    assert ds.lon[-1] < 1 and np.isfinite(left_out(ds, "row", cap=1).misses).all()
