import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import (
    ALL,
    MODEL,
    G,
    N,
    as_published,
    close_to_published,
    normalised_errors,
    point_mass,
    rms,
    scatter,
    stations,
)


def test_it_is_the_textbook_formula():
    ds, at = stations(120, noise=2.0, height=(0, 2000)), scatter(9, seed=4, height=(0, 9000))
    cross = MODEL.matrix(N, at, G, ds)
    weights = cross @ np.linalg.inv(MODEL.matrix(G, ds, G, ds) + 3 * 4 * np.eye(120))
    result = ds.colloc.predict(N, at, covariance=MODEL, alpha=3)
    assert result[N].values == pytest.approx(weights @ ds[G].values, abs=1e-8)
    assert result[f"{N}_error"].values ** 2 == pytest.approx(
        np.diag(MODEL.matrix(N, at, N, at) - weights @ cross.T), rel=1e-6
    )
    assert f"{N}_error" not in ds.colloc.predict(N, at, covariance=MODEL, errors=False)


def test_geocols_predictions_and_gps_levelling(data, new_mexico):
    gravity, heights, model = new_mexico
    known = pd.read_csv(data / "new_mexico" / "geocol_predictions.csv")
    result = gravity.colloc.predict(list(known.columns[4::2]), heights, covariance=model)
    assert len(known.columns[4:]) == 12
    shares = [
        abs(result[n].values - known[n]).max() / known[n].abs().max() for n in known.columns[4:]
    ]
    assert as_published(100 * max(shares), 0.12)
    assert (result[N] - heights[N]).std() <= 0.051
    assert as_published(100 * (result[N] - heights[N]).std(), 5.0)


@pytest.mark.slow
def test_the_report_on_the_sample(sample):
    options = {
        "covariance": xc.TscherningRapp(),
        "reference": xc.ReferenceField.builtin(20),
        "cap": 2,
    }
    first, second = xc.open_sample("table_6_1"), xc.open_sample("table_two")
    assert rms(sample.colloc.predict(G, first, **options)[G] - first[G]) <= 3.7
    result = sample.colloc.predict(G, second, **options)
    assert (
        abs(result[G] - second[G]) <= 2 * np.hypot(result[f"{G}_error"], second[f"{G}_error"])
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "figure"),
    [
        ({"covariance": xc.TscherningRapp(amplitude=100, s=0.998117)}, 5.7),
        ({}, 4.7),
        ({"local_scale": True}, 3.3),
    ],
    ids=["given", "fitted", "local scale"],
)
def test_saral_against_the_ship(data, saral, ggm05s, options, figure):
    ship = np.loadtxt(data / "south_atlantic" / "ship_gravity.txt")
    thinned = saral.colloc.remove(ggm05s).colloc.thin(spacing=0.06)
    result = thinned.colloc.predict(
        G, xc.points(*ship.T[:2]), reference=ggm05s, parameters=[xc.Bias()], cap=2, **options
    )
    differences = result[G].values - ship[:, 2]
    assert as_published(differences.std(), figure)
    if "covariance" not in options:
        ratios = differences / np.hypot(result[f"{G}_error"].values, 2)
        assert np.mean(np.abs(ratios) < 2) > 0.93
        # The declared 6 cm is more than this altimeter's white noise, so the errors are cautious.
        assert 0.55 < rms(ratios) < 0.9


@pytest.mark.parametrize(
    ("at", "figure"),
    [(scatter(300, seed=7), 0.97), (xc.blocks((10, 14, 40, 44), 0.4), 0.95)],
    ids=["points", "blocks"],
)
def test_stated_errors_are_true_in_a_closed_loop(at, figure):
    ratios = []
    for seed in range(4):
        result = stations(400, N, 0.05, seed).colloc.predict(G, at, covariance=MODEL)
        ratios.append(normalised_errors(result, xc.simulate(MODEL, at, G, seed=seed), G))
    assert close_to_published(rms(ratios), figure)


def test_signs_follow_a_buried_point_mass():
    mass, model = (1e16, 12.0, 42.0, 40e3), xc.TscherningRapp(4000, 24, 0.99).above(5)
    nodes = xc.grid((9, 15, 39.6, 44.4), 0.15).stack(point=("lat", "lon")).reset_index("point")
    nodes = xc.points(nodes.lon, nodes.lat)
    ds = nodes.assign(
        gravity_disturbance=("point", point_mass("gravity_disturbance", nodes, *mass))
    )
    at = xc.points([12.2, 11.7, 12.4], [42.2, 42.1, 41.7], 2000, azimuth=[20, 100, 300])
    result = ds.colloc.declare("gravity_disturbance", noise=0.02).colloc.predict(
        ALL, at, covariance=model
    )
    for name in ALL:
        expected = point_mass(name, at, *mass)
        within = 0.3 if name in ("potential", N) else 0.02
        assert result[name].values == pytest.approx(
            expected, abs=within * np.abs(expected).max()
        ), name


@pytest.mark.slow
@pytest.mark.parametrize("cap", [None, 30])
def test_every_quantity_is_an_observation_in_one_system(cap):
    parts = [stations(6, name, 0.3, seed=k, height=(0, 3000)) for k, name in enumerate(ALL)]
    matrix = np.block(
        [
            [MODEL.matrix(a, p, b, q) for b, q in zip(ALL, parts, strict=True)]
            for a, p in zip(ALL, parts, strict=True)
        ]
    )
    at, values = (
        scatter(4, seed=50),
        np.concatenate([part[name] for name, part in zip(ALL, parts, strict=True)]),
    )
    cross = np.hstack(
        [MODEL.matrix(G, at, name, part) for name, part in zip(ALL, parts, strict=True)]
    )
    expected = cross @ np.linalg.solve(matrix + 0.09 * np.eye(len(matrix)), values)
    assert xc.combine(*parts).colloc.predict(G, at, covariance=MODEL, cap=cap)[
        G
    ].values == pytest.approx(expected, abs=1e-5)


def test_exact_values_are_reproduced_also_a_value_and_a_slope_at_one_site():
    names = [N, "along_track_slope"]
    ds = stations(25, names, 0.0)
    result = ds.colloc.predict(names, ds, covariance=MODEL)
    for name in names:
        assert result[name].values == pytest.approx(ds[name].values, abs=1e-6)
        assert result[f"{name}_error"].max() < 1e-3


def test_an_exact_height_pins_a_quasigeoid():
    deflections = stations(100, ["deflection_north", "deflection_east"], 0.3)
    pin = (
        xc.points(12, 42)
        .assign(height_anomaly=("point", [0.25]))
        .colloc.declare("height_anomaly", noise=0)
    )
    result = xc.combine(deflections, pin).colloc.predict(
        "height_anomaly", xc.points([12, 13], 42), covariance=MODEL
    )
    assert result.height_anomaly[0] == pytest.approx(0.25, abs=1e-8)
    assert result.height_anomaly_error[0] < 1e-4 < result.height_anomaly_error[1]


def test_repeated_positions():
    ds, at = stations(30, noise=2.0), scatter(4, seed=3)
    twice = xr.concat([ds, ds.assign_coords(lon=ds.lon + 360)], "point")
    halved = ds.colloc.predict(G, at, covariance=MODEL, alpha=0.5)
    assert twice.colloc.predict(G, at, covariance=MODEL)[G].values == pytest.approx(
        halved[G].values
    )
    exact = twice.colloc.declare(G, noise=0)
    assert exact.colloc.predict(G, ds, covariance=MODEL)[G].values == pytest.approx(
        ds[G].values, abs=1e-6
    )
    exact[G][37] += 1
    with pytest.raises(xc.CollocError, match=r"row 3?7 of .* and row 3?7 of"):
        exact.colloc.predict(G, at, covariance=MODEL)


def test_a_smooth_model_never_gives_wild_values_in_silence():
    ds = stations(300, noise=0.0)
    with pytest.raises(xc.CollocError, match=r"not positive definite.*noise"):
        ds.colloc.predict(G, ds, covariance=xc.Gauss(100, 3e5))
    with pytest.raises(xc.CollocError, match="wild"):
        ds.colloc.declare(G, noise=0.01).colloc.predict(G, ds, covariance=xc.Gauss(100, 3e5))


def test_a_forgotten_reference_field_is_refused_unless_the_textbook_is_asked_for(sample):
    ds, at = sample.isel(point=slice(0, None, 30)), xc.points(290, 33)
    model = xc.TscherningRapp().above(120)
    with pytest.raises(xc.CollocError, match="forgotten reference field"):
        ds.colloc.predict(G, at, covariance=model)
    with pytest.warns(xc.CollocWarning) as caught:
        ds.colloc.predict(G, at, covariance=model, parameters=(), robust=False)
    assert "forgotten reference field" in " ".join(str(each.message) for each in caught)


def test_a_system_too_large_is_refused_at_once():
    ds = (
        scatter(400_000)
        .assign(gravity_anomaly=("point", np.zeros(400_000)))
        .colloc.declare(G, noise=1)
    )
    with pytest.raises(xc.CollocError, match=r"400,000 observations.*cap="):
        ds.colloc.predict(G, xc.points(12, 42), cap=None)


@pytest.mark.filterwarnings("ignore:The sea surface heights lie above or below")
def test_a_whole_model_becomes_residual_to_the_reference_and_the_file_says_so(sample, tmp_path):
    field, some = xc.ReferenceField.builtin(20), sample.isel(point=slice(0, None, 30))
    result = some.colloc.predict(
        [G, N], xc.blocks((289, 291, 30, 32), 1), covariance=xc.TscherningRapp(), reference=field
    )
    result.to_netcdf(tmp_path / "a.nc")
    again = xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_identical(again, result)
    assert again[G].to_dataset().colloc.covariance == xc.TscherningRapp().residual_to(field)
    assert "residual_to" in again.covariance_model.origin
    assert (
        again.colloc.reference.items()
        >= {
            "name": "EGM96",
            "max_degree": 20,
            "tide_system": "tide_free",
            "checksum": field.checksum,
        }.items()
    )
    assert (again.xcolloc_format, again.solver) == (4, "exact")
    attributes = [
        value for each in (result, *result.variables.values()) for value in each.attrs.values()
    ]
    assert not any(value is None or isinstance(value, bool) for value in attributes)
    cut = xc.TscherningRapp().above(20)
    assert (
        some.colloc.predict(
            G, xc.points(290, 31), covariance=cut, reference=field
        ).colloc.covariance
        == cut
    )


def test_progress_bar_on_request(capsys):
    stations(20).colloc.predict(G, scatter(3), covariance=MODEL, cap=1, progress=True)
    assert "100%" in capsys.readouterr().err
    stations(20).colloc.predict(G, scatter(3), covariance=MODEL, cap=1)
    assert capsys.readouterr().err == ""
