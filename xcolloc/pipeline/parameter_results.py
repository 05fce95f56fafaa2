"""Estimated parameters as variables of a result."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.observed.observations import Observations
from xcolloc.data.results.assembly import Columns
from xcolloc.geometry import Array
from xcolloc.pipeline.parameters import Parameters
from xcolloc.pipeline.problem import Problem
from xcolloc.support.design_matrix import DesignMatrix
from xcolloc.support.runner import Ref

ESTIMATE, ERROR = "parameter_estimate", "parameter_estimate_error"
# The attribute of a computed stepwise result that names the biases of over so many errors.
BIASES, _CLEAR = "biases_removed", 3.0
_MOST_IN_WORDS = 20
DesignOf = Callable[[Observations], DesignMatrix]


def parameter_table(
    names: Sequence[str], estimates: Array, errors: Array, listed: Sequence[str]
) -> Columns:
    """Return the estimates and errors of the `listed` parameters, with NaN for unknown ones."""
    known = dict(zip(names, zip(estimates, errors, strict=True), strict=True))
    table = np.array([known.get(name, (np.nan, np.nan)) for name in listed]).reshape(-1, 2)
    return {ESTIMATE: table[:, 0], ERROR: table[:, 1]}


def units_by_name(problem: Problem, design_of: DesignOf) -> dict[str, str]:
    runner = problem.runner
    shared = runner.share("parameters", design_of)
    by_piece = runner.compute(runner.map("names", _units, [(shared, p) for p in problem.pieces]))
    return {name: unit for units in by_piece for name, unit in units.items()}


def with_parameters(
    result: xr.Dataset, problem: Problem, units: Mapping[str, str], table: Ref
) -> xr.Dataset:
    """Add the parameters to a result. `table` has them in the order of their sorted names."""
    names = sorted(units)
    labels = {
        "parameter_name": (names, "parameter"),
        "parameter_unit": ([units[name] for name in names], "unit of the parameter"),
    }
    variables: dict[str, Any] = {}
    for name in ESTIMATE, ERROR:
        array = problem.runner.array(name, [table], ((len(names),),), float)
        variables[name] = "parameter", array, {"long_name": name.replace("_", " ")}
    return result.assign(variables).assign_coords(
        {k: ("parameter", np.array(v, str), {"long_name": text}) for k, (v, text) in labels.items()}
    )


def biases_in_words(units: Mapping[str, str], table: Columns, parameters: Parameters) -> str | None:
    """Describe the significant biases, which the data hold and the result leaves out."""
    names, estimates, errors = sorted(units), table[ESTIMATE], table[ERROR]
    sizes = np.abs(estimates) / np.maximum(errors, 1e-300)
    sizes[np.isin(names, parameters.in_results(names))] = 0.0
    clear = np.argsort(-sizes, kind="stable")[: np.sum(sizes > _CLEAR)]
    lines = [
        f"removed: {names[k]}, {estimates[k]:.3g} +/- {errors[k]:.2g} {units[names[k]]}"
        for k in np.sort(clear[:_MOST_IN_WORDS])
    ]
    if len(clear) > len(lines):
        lines.append(f"removed: {len(clear) - len(lines):,} more; return_parameters=True gives all")
    return "\n".join(lines) or None


def _units(design_of: DesignOf, piece: Observations) -> dict[str, str]:
    design = design_of(piece)
    return dict(zip(design.names, design.units, strict=True))
