import dataclasses
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import xcolloc as xc
from tests.support import G, N, R, chords, legendre_series, scatter

GLOBAL = xc.TscherningRapp()
MODELS = [
    GLOBAL,
    GLOBAL.above(20),
    xc.TscherningRapp(taper=500),
    xc.DegreeVariances([0, 0, 3, 2, 1], quantity=N),
    xc.Kaula(),
    xc.Tscherning1970(empirical=[0, 0, 7, 30]),
    xc.Dirichlet(),
    xc.Hirvonen(variance=337, distance=40e3),
    xc.Gauss(variance=10, distance=5e4),
    xc.Markov(variance=10, distance=2e4, order=3),
]


@pytest.mark.parametrize(
    ("quantity", "known", "within"),
    [
        (G, 1795.0, 0.05),
        (N, 924, 3),
        ("deflection_north", 45, 0.5),
        ("deflection_east", 45, 0.5),
        ("gradient_uu", 7095, 0.5),
    ],
)
def test_global_variances(quantity, known, within):
    assert GLOBAL.variance(quantity) == pytest.approx(known, abs=within)


def test_austrian_model():
    model = xc.TscherningRapp(746.002, 24, 0.997065).above(75)
    assert model.variance(G) == pytest.approx(740.4, abs=0.05)
    assert model.correlation_length == pytest.approx(43.5e3, abs=50)
    assert model.gradient_variance == pytest.approx(100, abs=0.5)


def test_essential_parameters_give_the_austrian_model():
    model = xc.TscherningRapp.from_essentials(740.4, 43.5e3, 100.1)
    assert len(model.low_degrees) == 76
    assert (model.amplitude, model.s) == (
        pytest.approx(746.0, rel=1e-3),
        pytest.approx(0.997065, abs=2e-6),
    )
    with pytest.raises(xc.CollocError, match="No Tscherning"):
        xc.TscherningRapp.from_essentials(740, 5e3, 1)


def test_local_model_has_the_stated_variance_with_its_error_part():
    model = xc.TscherningRapp.local(
        variance=334, depth=800, degree=100, error_degree_variances=np.full(101, 0.5)
    )
    assert model.variance(G) == pytest.approx(334, rel=1e-9)
    assert model.depth == pytest.approx(800)
    assert model.degree_variances(100)[2:] == pytest.approx(0.5)


def test_closed_expression_of_1970():
    s, at = 0.99, scatter(6, (0, 40, 0, 40))
    t = 1 - chords(at, at) ** 2 / 2
    length = np.sqrt(1 - 2 * s * t + s * s)
    closed = s * (1 - length + (s * t - 1) * np.log(2 / (1 - s * t + length)))
    assert xc.Tscherning1970(c=1, s=s).matrix("potential", at, "potential", at) == pytest.approx(
        closed, abs=1e-9
    )


def test_dirichlet_kernel_and_kaulas_rule_are_their_series():
    at, n = scatter(5, (0, 20, 0, 20)), np.arange(3000.0)
    kaula = np.where(
        n > 1, (3.986004418e14 / R * 1e-5) ** 2 * (2 * n + 1) / np.maximum(n, 1) ** 4, 0
    )
    for model, rule in (xc.Dirichlet(s=0.98), (2 * n + 1) / (n + 1)), (xc.Kaula(s=0.98), kaula):
        direct = legendre_series(rule * 0.98 ** (n + 1), chords(at, at))
        assert model.matrix("potential", at, "potential", at) == pytest.approx(
            direct, abs=1e-9 * direct.max()
        )


def test_residual_to_puts_scaled_errors_in_the_low_degrees():
    field = xc.ReferenceField.builtin(30)
    variances = GLOBAL.residual_to(field, error_scale=4).degree_variances(31)
    assert variances[:31] == pytest.approx(4 * field.error_degree_variances)
    assert variances[31] == pytest.approx(425.28 * 30 / (29 * 55) * 0.999617**33)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_models_are_values_that_survive_a_file(model, tmp_path):
    assert pickle.loads(pickle.dumps(model)) == model
    assert len({model, *MODELS}) == len(MODELS)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(model, dataclasses.fields(model)[0].name, 1)
    ds = (
        xc.points([1, 2], [3, 4])
        .assign(gravity_anomaly=("point", [0.1, 0.2]))
        .colloc.declare(G, noise=1)
    )
    ds.colloc.predict(G, ds, covariance=model).to_netcdf(tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc")[[G]].colloc.covariance == model


def test_a_new_model_needs_only_its_degree_variances():
    @dataclasses.dataclass(frozen=True)
    class Geometric(xc.CovarianceModel):
        ratio: float = 0.9

        def potential_degree_variances(self, degrees):
            return self.ratio**degrees

    at = scatter(5, (0, 90, -40, 40))
    generating_function = (0.1**2 + 0.9 * chords(at, at) ** 2) ** -0.5
    assert Geometric().matrix("potential", at, "potential", at) == pytest.approx(
        generating_function, abs=1e-8
    )


def test_a_model_with_hidden_state_is_refused():
    class Sly(xc.CovarianceModel):
        def __init__(self, ratio):
            self.ratio = ratio

    with pytest.raises(xc.CollocError, match="dataclass"):
        Sly(0.5).variance(G)


@pytest.mark.parametrize(
    ("model", "at_one_distance"),
    [
        (xc.Hirvonen(4, 1e5), 2),
        (xc.Gauss(4, 1e5), 4 / np.e),
        (xc.Markov(4, 1e5), 8 / np.e),
        (xc.Markov(4, 1e5, order=3), 28 / 3 / np.e),
    ],
)
def test_simple_models(model, at_one_distance):
    pair = xc.points([0, np.degrees(2 * np.arcsin(1e5 / 2 / R))], 0)
    assert model.matrix(G, pair, G, pair)[0] == pytest.approx([4, at_one_distance])
    curvature = 2 * (4 - model.function(G, 1e-4)) / (np.radians(1e-4) * R) ** 2
    assert model.gradient_variance == pytest.approx(curvature * 1e8, rel=1e-3)
    with pytest.raises(xc.CollocError, match="gravity_anomaly only"):
        model.matrix(N, pair, G, pair)


@pytest.mark.parametrize("kind", [xc.Hirvonen, xc.Gauss, xc.Markov])
def test_planar_models_are_positive_definite_on_the_sphere(kind):
    at = scatter(300, (0, 360, -90, 90))
    assert np.linalg.eigvalsh(kind(1, 1.5e7).matrix(G, at, G, at)).min() > -1e-10


@pytest.mark.parametrize(
    "make",
    [
        lambda: xc.TscherningRapp(amplitude=-1),
        lambda: xc.TscherningRapp(s=1.0),
        lambda: xc.DegreeVariances([0, 0, -1]),
        lambda: xc.DegreeVariances([0, 0, np.nan]),
        lambda: xc.Markov(1, 1, order=4),
        lambda: xc.TscherningRapp.local(1, 800, 10, error_degree_variances=np.ones(11)),
        lambda: xc.TscherningRapp.local(100, 800, 10, error_degree_variances=np.ones(9)),
        lambda: GLOBAL.above(2.5),
        lambda: GLOBAL.variance(G, height=-1500),
        lambda: GLOBAL.variance(G, height=-1221),
    ],
)
def test_bad_models(make):
    with pytest.raises(xc.CollocError):
        make()


def test_repr_tells_a_cut_model_from_a_whole_one():
    @dataclass(frozen=True)
    class Mine(xc.CovarianceModel):
        size: float = 2.0

    field = xc.ReferenceField.builtin(20)
    for whole in xc.TscherningRapp(), xc.DegreeVariances(np.ones(99)), Mine():
        cut = (
            whole.above(20),
            whole.above(21),
            whole.residual_to(field),
            whole.residual_to(field, 2),
        )
        assert len({repr(model) for model in (whole, *cut)}) == 5
        assert repr(cut[0]) == f"{whole!r}.above(20)"
    assert eval(repr(xc.Kaula().above(9)), {"Kaula": xc.Kaula}) == xc.Kaula().above(9)
    assert repr(Mine()).endswith("Mine(size=2.0)")


def test_a_model_whose_closed_sum_cancels_badly_is_summed_as_a_series():
    model = xc.TscherningRapp(1.8e6, 24, 0.98901).above(931)
    model = replace(model, low_degrees=(0, 0, *[0.7] * 930))
    at = xc.points([10, 10.02, 10.5], 46, [600, 1500, 3100])
    spectrum, radii = model.degree_variances(6000), R / (R + at.height.values)
    expected = legendre_series(
        spectrum * (radii[0] * radii[1]) ** np.arange(2, 6003), chords(at, at)[0, 1]
    )
    assert model.matrix(G, at, G, at)[0, 1] == pytest.approx(expected, rel=1e-8)


def test_a_subclass_of_a_built_in_model_has_its_own_degree_variances():
    class Damped(xc.TscherningRapp):
        def potential_degree_variances(self, degrees):
            return super().potential_degree_variances(degrees) / (1 + (degrees / 360) ** 2)

    degrees, at = np.arange(200_001), xc.points(0, 45)
    summed = np.sum(xc.TscherningRapp().degree_variances(200_000) / (1 + (degrees / 360) ** 2))
    name = "gravity_anomaly"
    assert Damped().matrix(name, at, name, at).item() == pytest.approx(summed, rel=1e-6)
