"""Whether the data of a system look like its model. Fixed words make a warning show once."""

from collections.abc import Collection
from typing import Literal

import numpy as np

from xcolloc.collocation.system import System
from xcolloc.data.observed.observations import groups_of
from xcolloc.errors import CollocError, warn
from xcolloc.geometry import Array, rms
from xcolloc.quantities import ANOMALY, DISTURBANCE
from xcolloc.support.design_matrix import inverse_root

# In standard deviations.
_FAR_TOO_LARGE = 4.0
_FAR_TOO_ROUGH = 10.0
_SUSPECT, _GROSS = 6.0, 12.0
_CLEAR_OFFSET = 2.5
# Metres. A model that leaves the mean level more open than this takes up any real offset itself.
_OPEN_LEVEL, _LEAST_OFFSET = 1.0, 0.25


OUTLIERS = (
    "Some observations are gross outliers, over ten standard errors from what their neighbours "
    "say, and make spikes in the result. Pass robust=True, or find them with ds.colloc.screen."
)
SEA_LEVEL_OFFSET = (
    "The sea surface heights lie above or below the reference field as a whole, as they do through "
    "dynamic topography, and that makes false gravity. Pass parameters=[xc.Bias()]."
)
_TOO_LARGE = (
    "The residuals are far larger than the covariance model allows. The usual cause is a forgotten "
    "reference field (reference=); others are a wrong unit, or an offset that needs xc.Bias."
)
_TOO_ROUGH = (
    "The residuals are far rougher than the covariance model and the noise allow, so the values "
    "may be wild. Check the noise and the reference field, or fit the model (covariance=None)."
)
_NO_INTERCEPT = (
    "The height trend leaves an offset in gravity that the covariance model cannot hold. Give it "
    "an intercept: parameters=[xc.HeightTrend(), xc.Bias()]."
)

# What is done if the data deny the model: the textbook's numbers are given with a warning, the
# run is refused, or, in one tile of many, the errors are widened to match.
OnMisfit = Literal["warn", "refuse", "widen"]


def has_outliers(system: System) -> bool:
    if system.is_robust:
        return False
    return any(map(_few_are_huge, _sizes_by_quantity(system))) or _has_gross_outlier(system)


def held_to_its_model(system: System, on_misfit: OnMisfit, refused: Collection[str] = ()) -> System:
    """Return the system, after saying or doing what its data's misfit calls for.

    Outliers and the sea's offset are warned of, unless their messages are among those `refused`.
    """
    findings = [OUTLIERS] * has_outliers(system) + [SEA_LEVEL_OFFSET] * has_sea_level_offset(system)
    for finding in findings:
        if finding in refused:
            raise CollocError(finding)
        warn(finding)
    if OUTLIERS in findings or (misfit := _misfit(system)) is None:
        return system
    cause, factor = misfit
    if on_misfit == "refuse" and not findings:
        raise CollocError(f"{cause} For the textbook's numbers all the same, pass robust=False.")
    if on_misfit == "widen":
        system.widening = factor
        warn(f"{cause} Where that is so, the errors are widened to match.")
    else:
        warn(f"{cause} The stated errors are too small.")
    return system


def _misfit(system: System) -> tuple[str, float] | None:
    """Return its cause, and the factor by which the data exceed the model's standard deviations."""
    size = max((rms(sizes) for sizes in _sizes_by_quantity(system)), default=0.0)
    roughness = float(np.sqrt(system.misfit / max(len(system), 1)))
    if size > _FAR_TOO_LARGE:
        return _TOO_LARGE, max(size, roughness)
    if roughness > _FAR_TOO_ROUGH:
        return _TOO_ROUGH, roughness
    return (_NO_INTERCEPT, max(size, roughness, 1.0)) if _lacks_intercept(system) else None


def _lacks_intercept(system: System) -> bool:
    names = system.design.names
    # A trend with the relief is about the mean ground, and needs none.
    if not any(name.startswith("height trend of") for name in names):
        return False
    if any(name.startswith("bias of gravity") for name in names):
        return False
    codes = system.observations.functionals.codes
    is_gravity = np.isin(codes, [ANOMALY.code, DISTURBANCE.code])
    if not is_gravity.any():
        return False
    offset, error = system.offset_of(is_gravity)
    return abs(offset) > _FAR_TOO_LARGE * error


def _sizes_by_quantity(system: System) -> list[Array]:
    """Return the residuals less the parameters, in standard deviations of signal and noise."""
    spread = np.sqrt(system.variances)
    ratios, columns = system.observations.values / spread, system.design.matrix.toarray().T / spread
    root = inverse_root(columns @ columns.T)
    ratios = ratios - (root @ (root.T @ (columns @ ratios))) @ columns
    return [np.abs(ratios[rows]) for rows in groups_of(system.observations.functionals.codes)]


def _few_are_huge(sizes: Array) -> bool:
    """Detect blunders that are so many that they disturb all neighbours, and none stands alone."""
    return bool(np.mean(sizes**2) > _FAR_TOO_LARGE**2 and np.quantile(sizes, 0.9) < _FAR_TOO_LARGE)


def _has_gross_outlier(system: System) -> bool:
    """Detect a lone outlier: without it its neighbours fit, which on a seamount they do not."""
    sizes = np.abs(system.innovations)
    usual = max(1.4826 * float(np.median(sizes)), 1.0)
    # The innovations are at hand, and spare most systems the inverse.
    if sizes.max() < _SUSPECT * usual:
        return False
    residuals, errors = system.left_out()
    ratios = np.nan_to_num(np.abs(residuals / errors))
    for row in np.argsort(-ratios)[:10]:
        if ratios[row] < _GROSS * usual:
            break
        column = system.precision_column(row)
        without = np.abs(system.coefficients - column * system.coefficients[row] / column[row])
        neighbours = np.argsort(-np.nan_to_num(np.abs(column) * errors))[1:7]
        if np.all(np.nan_to_num(without * errors)[neighbours] < ratios[row] / 5):
            return True
    return False


def has_sea_level_offset(system: System) -> bool:
    observations = system.observations
    is_sea = np.array([s.is_sea_surface for s in observations.sources])[
        observations.columns["source"]
    ]
    if not is_sea.any():
        return False
    offset, error = system.offset_of(is_sea)
    return error < _OPEN_LEVEL and abs(offset) > max(_CLEAR_OFFSET * error, _LEAST_OFFSET)
