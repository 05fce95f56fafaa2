"""What the observations say about a run: blunders, their covariance, and a cross-validation."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from xcolloc.analysis.validation import cross_validate, robust_weights
from xcolloc.auto.deciding import cap_for_stations
from xcolloc.collocation.planning import signal_reach
from xcolloc.data.conventions.variables import observed, value_factor
from xcolloc.data.results.target import Target
from xcolloc.fitting.empirical import empirical_covariance
from xcolloc.geometry import Array, chord_to_degrees, rms
from xcolloc.pipeline.remove_restore import remove
from xcolloc.pipeline.settings import Cap, Settings
from xcolloc.report.run import Run
from xcolloc.support.progress import Progress

# A row with less weight than this counts as weighted down.
LOW_WEIGHT = 0.5
_TRUE_ERRORS = 0.7, 1.3


@dataclass(frozen=True, eq=False)
class VariableCheck:
    """The arrays have a number for each row of the run, NaN where the variable has none."""

    name: str
    unit: str
    values: Array
    weights: Array
    residuals: Array
    ratios: Array

    @property
    def count(self) -> int:
        return int(np.isfinite(self.weights).sum())

    @property
    def is_low(self) -> Array:
        return self.weights < LOW_WEIGHT

    @property
    def kept_ratios(self) -> Array:
        return np.asarray(self.ratios[np.isfinite(self.ratios) & ~self.is_low])

    @property
    def has_true_errors(self) -> bool:
        return _TRUE_ERRORS[0] <= rms(self.kept_ratios) <= _TRUE_ERRORS[1]


def check_variables(
    run: Run, by: Literal["arcs", "blocks"], progress: Progress
) -> list[VariableCheck]:
    settings = _row_by_row(run)
    found = robust_weights(run.ds, replace(settings, covariance=run.model), progress)
    left_out = cross_validate(run.ds, by=by, **settings.keywords_of_checks, progress=progress)
    target = Target(run.ds)

    def flat(array: xr.DataArray) -> Array:
        return target.flat(array.variable.squeeze())

    checks = []
    for name, quantity in observed(run.ds).items():
        row_weights, residuals = flat(found[f"{name}_weight"]), flat(left_out[f"{name}_residual"])
        if np.isnan(row_weights).all():
            continue
        added = run.relief_errors(name) / value_factor(run.ds, name, quantity)
        ratios = residuals / np.hypot(flat(left_out[f"{name}_residual_error"]), added)
        unit = run.ds[name].attrs.get("units", quantity.unit)
        checks.append(VariableCheck(name, unit, flat(run.ds[name]), row_weights, residuals, ratios))
    return checks


def _row_by_row(run: Run) -> Settings:
    """The wide cap of a stepwise solution would bring every row into every tile of a check."""
    settings = run.settings
    if not settings.stepwise:
        return settings
    cap: Cap = "auto" if settings.reference else cap_for_stations(settings.problem(run.ds).density)
    return replace(settings, stepwise=False, cap=cap)


def residual_covariance(run: Run, check: VariableCheck) -> xr.Dataset:
    """Of what the model describes: the residuals of the reductions, without the blunders."""
    target, reductions = Target(run.ds), (run.settings.reference, run.settings.terrain)
    ds = run.ds.drop_vars([name for name in observed(run.ds) if name != check.name])
    is_kept = xr.Variable(target.dims, ~check.is_low.reshape(target.shape))
    ds = ds.assign({check.name: ds[check.name].where(is_kept).assign_attrs(ds[check.name].attrs)})
    if any(each is not None for each in reductions):
        ds = remove(ds, reductions[0], terrain=reductions[1])
    # The short distances are those that decide a prediction.
    vectors = target.sites.vectors[np.isfinite(check.weights)]
    radius = chord_to_degrees(np.linalg.norm(vectors - vectors.mean(axis=0), axis=1).max())
    farthest = min(3 * signal_reach(run.model), 0.6 * float(radius))
    width = farthest / 30
    return empirical_covariance(ds, quantity=check.name, bin_width=width, max_distance=farthest)
