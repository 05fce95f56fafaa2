import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import (
    MODEL,
    G,
    N,
    R,
    chords,
    frame,
    rms,
    run_python,
    scatter,
    stations,
    tracks,
    with_added,
)
from xcolloc.support import lapack

AT = scatter(7, seed=8)
DEFLECTIONS = ["deflection_north", "deflection_east"]


def test_parameters_are_generalised_least_squares_and_widen_the_errors(rng):
    ds, design = stations(60), rng.normal(size=(60, 2))
    ds[G] += design @ [5, -3] + 7
    solution = ds.colloc.fit(MODEL, parameters=[xc.Design(design, sigma=2.0), xc.Bias()])
    # A prior is the same as more covariance, and no prior is a very wide one.
    columns, priors = np.column_stack([design, np.ones(60)]), np.diag([4, 4, 1e8])
    inverse = np.linalg.inv(MODEL.matrix(G, ds, G, ds) + np.eye(60) + columns @ priors @ columns.T)
    cross = MODEL.matrix(G, AT, G, ds)
    assert solution.parameters.estimate.values == pytest.approx(
        priors @ columns.T @ inverse @ ds[G].values, abs=1e-3
    )
    assert solution.predict(G, AT)[G].values == pytest.approx(
        cross @ inverse @ ds[G].values, abs=1e-3
    )
    expected = MODEL.matrix(G, AT, G, AT) - cross @ inverse @ cross.T
    assert solution.error_covariance(G, AT) == pytest.approx(expected, abs=1e-3)
    assert solution.predict(G, AT)[f"{G}_error"].values ** 2 == pytest.approx(
        np.diag(expected), abs=1e-3
    )


def test_arc_biases_and_tilts_are_recovered(rng):
    ds = tracks(arcs=16)
    bias, tilt, arc = rng.normal(0, 3, 16), rng.normal(0, 2, 16), ds.arc.values
    along = (
        (np.arange(len(arc)) - (np.bincount(arc, np.arange(len(arc))) / np.bincount(arc))[arc])
        * 0.12
        * 0.1112
    )
    biased = ds.assign({N: ds[N] + bias[arc] + tilt[arc] * along})
    solution = biased.colloc.fit(MODEL, parameters=[xc.ArcBias(), xc.ArcTilt()])
    found = solution.parameters
    assert found.parameter[3] == "bias of geoid_height on arc 3"
    assert np.abs((found.estimate - np.append(bias, tilt)) / found.error).max() < 3.2
    assert found.error.median() < 0.4
    clean = ds.colloc.fit(MODEL, parameters=[xc.ArcBias(), xc.ArcTilt()])
    assert solution.predict(N, AT)[N].values == pytest.approx(
        clean.predict(N, AT)[N].values, abs=0.01
    )


def test_a_datum_shift_is_recovered_from_deflections_and_heights():
    shift, ds = (
        np.array([-87.0, -98.0, -121.0]),
        stations(150, [N, *DEFLECTIONS], 0.1, region=(0, 25, 35, 60)),
    )
    up, north, east = (shift @ axis for axis in frame(ds.lon.values, ds.lat.values))
    ds[N] += up
    ds["deflection_north"] -= np.degrees(north / R) * 3600
    ds["deflection_east"] -= np.degrees(east / R) * 3600
    found = ds.colloc.fit(MODEL, parameters=[xc.DatumShift()]).parameters
    assert (abs(found.estimate - shift) < 3 * found.error).all()
    assert found.error.max() < 1


@pytest.mark.parametrize("cap", [None, 2])
def test_a_height_trend_is_restored(cap):
    ds, at = stations(300, height=(0, 2000)), scatter(40, seed=3, height=(0, 2000))
    ds[G] += 0.11 * ds.height.values
    result = ds.colloc.predict(G, at, covariance=MODEL, parameters=[xc.HeightTrend()], cap=cap)
    assert (
        rms((result[G] - xc.simulate(MODEL, at, G)[G] - 0.11 * at.height) / result[f"{G}_error"])
        < 1.4
    )


def test_undetermined_parameters_are_named_but_do_not_stop_a_tile():
    ds = tracks(arcs=6)
    ds = ds.assign_coords(
        arc=("point", np.where(np.arange(ds.sizes["point"]) == 9, "stub", ds.arc.astype(str)))
    )
    both = [xc.ArcBias(), xc.ArcTilt()]
    with pytest.raises(
        xc.CollocError, match=r"cannot determine: tilt of geoid_height on arc stub\. .*sigma"
    ):
        ds.colloc.fit(MODEL, parameters=both)
    with pytest.raises(xc.CollocError, match="cannot determine: bias of geoid_height; bias of"):
        ds.colloc.fit(MODEL, parameters=[xc.Bias(), xc.ArcBias()])
    with pytest.raises(xc.CollocError, match="cannot determine Bias"):
        ds.colloc.fit(MODEL, parameters=[xc.Bias(G)])
    at = ds.isel(point=[9])
    without = ds.drop_isel(point=9).colloc.predict(
        G, at, covariance=MODEL, parameters=both, cap=None
    )
    assert ds.colloc.predict(G, at, covariance=MODEL, parameters=both, cap=30)[
        G
    ].item() == pytest.approx(without[G].item(), abs=1e-5)


def test_two_steps_equal_one_solution(monkeypatch):
    heights, gravity, field = tracks(arcs=8), stations(50), xc.ReferenceField.builtin(1)
    options = {
        "covariance": MODEL,
        "reference": field,
        "parameters": [xc.ArcBias(N, sigma=1), xc.ArcTilt(N, sigma=1)],
    }
    first = heights.isel(point=slice(250)).colloc.fit(**options)
    before, whole = first.predict(G, AT), xc.combine(heights, gravity).colloc.fit(**options)
    sizes, factorise = [], lapack.cholesky
    monkeypatch.setattr(
        lapack, "cholesky", lambda matrix: sizes.append(len(matrix)) or factorise(matrix)
    )
    steps = first.update(heights.isel(point=slice(250, None))).update(gravity)
    assert sizes == [heights.sizes["point"] - 250, 50]
    xr.testing.assert_allclose(
        steps.predict([G, N], AT), whole.predict([G, N], AT), rtol=0, atol=1e-8
    )
    xr.testing.assert_allclose(steps.parameters, whole.parameters, rtol=0, atol=1e-8)
    xr.testing.assert_identical(first.predict(G, AT), before)


def test_steps_with_a_design_matrix(rng):
    ds, design = stations(40), rng.normal(size=(40, 2))
    first = ds.isel(point=slice(25)).colloc.fit(MODEL, parameters=[xc.Design(design[:25])])
    whole = ds.colloc.fit(MODEL, parameters=[xc.Design(design)])
    xr.testing.assert_allclose(
        first.update(ds.isel(point=slice(25, None)), design=design[25:]).parameters,
        whole.parameters,
    )
    with pytest.raises(xc.CollocError, match="design="):
        first.update(ds)


def test_leave_one_out_equals_refitting():
    ds = stations(40, noise=2.0)
    found = ds.colloc.fit(MODEL, parameters=[xc.Bias(sigma=5)]).leave_one_out()
    matrix = MODEL.matrix(G, ds, G, ds) + 4 * np.eye(40) + 25
    for row in 0, 17, 39:
        rest = np.arange(40) != row
        weights = np.linalg.solve(matrix[np.ix_(rest, rest)], matrix[rest, row])
        assert found.residual[row] == pytest.approx(
            ds[G].values[row] - weights @ ds[G].values[rest]
        )
        assert found.residual_error[row] ** 2 == pytest.approx(
            matrix[row, row] - weights @ matrix[rest, row]
        )
    assert found.ratio.values == pytest.approx((found.residual / found.residual_error).values)


def test_norm_and_error_bound(rng):
    """The true field is a sum of kernels, so its norm is known."""
    sources, amounts = scatter(30, seed=4), rng.normal(size=30) / 10
    norm = float(np.sqrt(amounts @ MODEL.matrix(G, sources, G, sources) @ amounts))

    def fit(at):
        return (
            at.assign(gravity_anomaly=("point", MODEL.matrix(G, at, G, sources) @ amounts))
            .colloc.declare(G, noise=0)
            .colloc.fit(MODEL)
        )

    assert fit(sources).norm == pytest.approx(norm)
    solution, at = fit(scatter(60)), scatter(200, seed=6)
    result = solution.error_bound(N, at, norm=norm)
    shares = abs(result[N] - MODEL.matrix(N, at, G, sources) @ amounts) / result[f"{N}_bound"]
    assert solution.norm < norm
    assert 0.2 < shares.max() <= 1


@pytest.mark.parametrize("cap", [None, 30])
def test_correlated_noise(cap):
    ds = tracks(arcs=3)
    distance = R * 2 * np.arcsin(chords(ds, ds) / 2)
    noise = 0.01 * np.exp(-distance / 5e4) * (ds.arc.values[:, None] == ds.arc.values)
    kept = np.arange(ds.sizes["point"])[::-2]
    some = ds.isel(point=kept)
    expected = MODEL.matrix(G, AT, N, some) @ np.linalg.solve(
        MODEL.matrix(N, some, N, some) + noise[np.ix_(kept, kept)], some[N].values
    )
    for declared in (
        ds.colloc.declare(N, noise=noise),
        ds.colloc.declare(N, noise=0.1, noise_correlation_length=5e4),
    ):
        for given in declared.isel(point=kept), xc.combine(declared.isel(point=kept)):
            assert given.colloc.predict(G, AT, covariance=MODEL, cap=cap)[
                G
            ].values == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_saved_solution_needs_no_other_file(tmp_path, rng):
    field = xc.ReferenceField.builtin(90)
    heights = tracks(arcs=4).colloc.restore(field).drop_vars("reference_field")
    heights = heights.assign_coords(arc=("point", [f"pass {k}" for k in heights.arc.values]))
    means = (
        xc.simulate(MODEL, xc.blocks((10, 12, 40, 42), 1), G)
        .colloc.restore(field)
        .colloc.declare(G, noise=np.ones((2, 2)))
    )
    both = xc.combine(
        heights.colloc.declare(N, noise=0.01 * np.eye(heights.sizes["point"]) + 0.001), means
    )
    parameters = [
        xc.ArcBias(N, sigma=1),
        xc.Design(rng.normal(size=both.sizes["point"]), names=["drift"]),
    ]
    solution = both.colloc.fit(MODEL, field, parameters)
    solution.to_netcdf(tmp_path / "solution.nc")
    script = "import xcolloc as xc; solution = xc.open_solution('solution.nc');"
    script += "print(solution.predict('geoid_height', xc.points(11, 41)).geoid_height.item())"
    printed = run_python("-c", script, cwd=tmp_path)
    assert float(printed) == pytest.approx(
        solution.predict(N, xc.points(11, 41))[N].item(), abs=1e-10
    )
    again = xc.open_solution(tmp_path / "solution.nc")
    assert (again.covariance, again.reference) == (MODEL, field)
    xr.testing.assert_allclose(again.parameters, solution.parameters)
    xr.testing.assert_identical(again.predict(G, AT, chunks="auto").compute(), again.predict(G, AT))


def test_an_update_weighs_a_gross_outlier_down():
    first, more = stations(200), stations(100, seed=3)
    at, spike = more.isel(point=[5]), 300.0 * (np.arange(100) == 5)
    solution = first.colloc.fit(MODEL)
    without = solution.update(more.drop_isel(point=5)).predict(G, at)
    found = solution.update(with_added(more, G, spike)).predict(G, at)
    assert abs(found[G] - without[G]).item() < 0.5 * without[f"{G}_error"].item()
