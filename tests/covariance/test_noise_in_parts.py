from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import MODEL, G, N, R, chords, normalised_errors, rms, scatter, tracks

NOISE = xc.Noise(0.03, correlated=0.1, length=60e3, offset=0.2)
REGION = (10, 14, 40, 44)
AT = scatter(60, (10.5, 13.5, 40.5, 43.5), seed=3)


def matrix_of(noise, ds):
    d = R * chords(ds, ds) / noise.length
    same = True if noise.by is None else ds[noise.by].values[:, None] == ds[noise.by].values
    shared = noise.correlated**2 * (1 + d) * np.exp(-d) + noise.offset**2
    return same * shared + noise.white**2 * np.eye(len(d))


@pytest.fixture(scope="module")
def passes():
    return tracks(REGION, arcs=12, noise=NOISE)


@pytest.mark.parametrize("by", ["arc", "half", None])
def test_predict_is_the_textbook_formula(passes, by):
    noise = replace(NOISE, by=by)
    ds = passes.assign(half=("point", np.where(passes.arc < 6, "early", "late")))
    result = ds.colloc.declare(N, noise=noise).colloc.predict(G, AT, covariance=MODEL)
    cross = np.asarray(MODEL.matrix(G, AT, N, ds))
    gain = np.linalg.solve(np.asarray(MODEL.matrix(N, ds, N, ds)) + matrix_of(noise, ds), cross.T).T
    assert result[G].values == pytest.approx(gain @ ds[N].values, abs=0.01)
    errors = np.sqrt(np.diag(np.asarray(MODEL.matrix(G, AT, G, AT)) - gain @ cross.T))
    assert result[f"{G}_error"].values == pytest.approx(errors, rel=1e-3)


def test_simulated_noise_has_the_declared_covariance():
    ds = xc.simulate(MODEL, xc.Orbit().tracks(REGION, arcs=40, spacing=0.12), noise=NOISE)
    whitened = np.linalg.solve(np.linalg.cholesky(matrix_of(NOISE, ds)), ds[N] - ds[f"{N}_true"])
    assert rms(whitened) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prepare", "options"),
    [
        (lambda ds: ds, {"cap": 1.5}),
        (lambda ds: ds.colloc.thin(spacing=0.2), {}),
        (lambda ds: ds.colloc.slopes(), {}),
    ],
    ids=["tiles", "thin", "slopes"],
)
def test_stated_errors_are_true(prepare, options):
    ratios = []
    for seed in range(5):
        ds = prepare(tracks(REGION, arcs=20, noise=NOISE, seed=seed))
        result = ds.colloc.predict(G, AT, covariance=MODEL, **options)
        ratios.append(normalised_errors(result, xc.simulate(MODEL, AT, G, seed=seed), G))
    assert 0.85 < rms(ratios) < 1.15


@pytest.mark.slow
def test_crossovers_and_checks_know_the_parts():
    ds = tracks(REGION, arcs=40, noise=NOISE)
    crossings = ds.colloc.crossovers()
    assert 0.75 < rms(crossings.difference / crossings.difference_error) < 1.25
    assert 0.85 < ds.colloc.cross_validate(by="points", covariance=MODEL).rms_ratio < 1.15
    assert not ds.colloc.screen(covariance=MODEL)[f"{N}_blunder"].any()


def test_it_survives_netcdf(passes, tmp_path):
    passes.to_netcdf(tmp_path / "a.nc")
    again = xr.load_dataset(tmp_path / "a.nc")
    assert again.colloc.noise == {N: NOISE} and again.xcolloc_format == 4
    result = again.colloc.predict(G, AT, covariance=MODEL)
    passes.colloc.fit(covariance=MODEL).to_netcdf(tmp_path / "solution.nc")
    solution = xc.open_solution(tmp_path / "solution.nc")
    assert solution.predict(G, AT)[G].values == pytest.approx(result[G].values)


def test_the_parts_are_in_the_unit_of_the_variable(passes):
    in_cm = passes.assign({N: passes[N].copy(data=100 * passes[N].values)}).colloc.declare(
        N, units="cm", noise=xc.Noise(3, correlated=10, length=60e3, offset=20)
    )
    first, second = (ds.colloc.predict(G, AT, covariance=MODEL) for ds in (passes, in_cm))
    xr.testing.assert_allclose(first, second)


def test_an_update_shares_the_noise_of_an_arc_that_it_continues(passes):
    first, second = (passes.isel(point=slice(start, None, 2)) for start in (0, 1))
    stepwise = first.colloc.fit(covariance=MODEL).update(second).predict(G, AT)
    whole = passes.colloc.predict(G, AT, covariance=MODEL)
    assert stepwise[G].values == pytest.approx(whole[G].values, abs=1e-4)


@pytest.mark.slow
def test_the_parts_are_fitted_whatever_the_blunders():
    ds = tracks((10, 18, 38, 46), arcs=70, noise=NOISE)[[N]]
    ds[N].values[::97] += 5
    fitted = ds.colloc.fit_covariance(fit_noise="parts", robust=True)[1][N]
    assert fitted.white == pytest.approx(NOISE.white, rel=0.1)
    assert fitted.correlated == pytest.approx(NOISE.correlated, rel=0.25)
    assert fitted.length == pytest.approx(NOISE.length, rel=0.35)
    assert fitted.offset == pytest.approx(NOISE.offset, rel=0.25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: xc.Noise(-1), "white"),
        (lambda ds: xc.Noise(1, correlated=1), "length="),
        (lambda ds: xc.Noise(1, by=3), "by is 3"),
        (lambda ds: ds.colloc.declare(N, noise=xc.Noise(1, offset=1, by="cruise")), "cruise"),
        (lambda ds: ds.colloc.fit_covariance(method="empirical"), "noise in parts"),
    ],
)
def test_refusals(passes, call, message):
    with pytest.raises(xc.CollocError, match=message):
        call(passes)
