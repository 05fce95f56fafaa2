"""A bias and a tilt for each arc, from the differences at crossovers."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import cg

from xcolloc.covariance.interface import beside_reference
from xcolloc.covariance.tscherning_rapp import TscherningRapp
from xcolloc.data.observed.observations import Observations, groups_of
from xcolloc.data.observed.write_back import changed_by, on_rows, one_variable
from xcolloc.errors import CollocError, warn
from xcolloc.geometry import Array, cell_numbers, rms
from xcolloc.pipeline.parameters import ArcBias, ArcTilt, Parameters
from xcolloc.pipeline.problem import Problem
from xcolloc.quantities import GEOID
from xcolloc.reference.field import ReferenceField
from xcolloc.tracks.crossovers import Crossings

_ROUNDS = 12
# Tukey's biweight gives no weight beyond this many standard deviations.
_REJECT = 4.685
_DIRECT = 3_000


def adjust_arcs(
    ds: xr.Dataset,
    *,
    reference: ReferenceField | None = None,
    variable: str | None = None,
    tilt: bool = True,
    max_gap: float | None = None,
    min_angle: float = 5.0,
) -> xr.Dataset:
    """Remove orbit errors: a bias and a tilt for each arc, by robust least squares on crossovers.

    Crossovers cannot see an error that all arcs share, such as a plane. With a reference field,
    given or already removed, each arc is tied loosely to it. Without one, the corrections are the
    smallest that fit.

    Parameters
    ----------
    reference : ReferenceField, optional
        The field to tie the arcs to.
    variable : str, optional
        The observed variable to use, if there are several.
    tilt : bool, default True
        False estimates only the biases.
    max_gap : float, optional
        The longest step that counts, in degrees. By default it is 2.5 times the arc's median step.
    min_angle : float, default 5
        In degrees. Repeat passes weave through each other at smaller angles, and are left out.

    Returns
    -------
    Dataset
        The input with the variable adjusted, and what was subtracted in ``<variable>_correction``.
        That has the attributes ``crossovers``, ``rejected``, ``arcs_without_crossovers``,
        ``rms_before`` and ``rms_after``.

    Examples
    --------
    >>> import xcolloc as xc
    >>> ds = xc.open_sample().drop_vars("ssh")
    >>> ds = ds.colloc.declare("ssh_biased", quantity="geoid_height", noise=0.7)
    >>> correction = ds.colloc.adjust_arcs().ssh_biased_correction
    >>> round(correction.rms_before, 1), round(correction.rms_after, 1)
    (3.0, 0.8)
    """
    name = one_variable(ds, variable)
    problem = Problem(ds, reference, only=[name])
    problem.data.require_arcs("adjust_arcs")
    residuals = problem.load()
    crossings = Crossings.from_observations(residuals, problem.runner, max_gap, min_angle)
    is_tied = problem.field_errors is not None
    differences = crossings.difference @ residuals.values
    errors = crossings.errors(_without_offsets(residuals))
    if not len(differences):
        if not is_tied:
            raise CollocError(
                "No arcs cross, so there is nothing to adjust. Give reference= to fit each arc to "
                "it."
            )
        warn(
            "No arcs cross, so each is only fitted to the reference field, which takes signal away."
        )
    arcs = residuals.arcs("adjust_arcs")[1]
    # Tilts are per 1000 km, so that one prior suits both.
    design = Parameters((ArcBias(), ArcTilt()) if tilt else (ArcBias(),))(residuals).matrix
    prior, pull = _datum(design, residuals, arcs, differences, problem.field_errors)
    equations = crossings.difference @ design
    estimates, weights = _robust_solution(equations, differences, errors, prior, pull)
    source, rows = problem.data.sources[0], residuals.columns["row"]
    correction = on_rows(
        ds, source, rows, design @ estimates, f"orbit error subtracted from {name}"
    )
    crossed = np.union1d(arcs[crossings.first_rows], arcs[crossings.second_rows])
    correction.attrs |= {
        "crossovers": len(differences),
        "rejected": int(np.sum(weights == 0)),
        "arcs_without_crossovers": int(arcs.max() + 1 - len(crossed)),
        "rms_before": rms(differences),
        "rms_after": rms(differences - equations @ estimates),
    }
    return ds.assign(
        {name: changed_by(ds, name, -correction.fillna(0), {}), f"{name}_correction": correction}
    )


def _without_offsets(observations: Observations) -> Observations:
    """Take the offsets out of the noise, since they are what is estimated here."""
    source = observations.sources[0]
    shared = source.shared_noise and replace(source.shared_noise, offset=0.0)
    return replace(observations, sources=(replace(source, shared_noise=shared),))


def _spread(values: Array) -> float:
    return 1.4826 * float(np.median(np.abs(values))) if len(values) else 0.0


def _datum(
    design: sparse.csr_array,
    residuals: Observations,
    arcs: Array,
    differences: Array,
    field_errors: Array | None,
) -> tuple[sparse.csr_array, Array]:
    """Build the normal equations of a prior that holds what the crossovers leave free.

    The corrections should be no larger than the crossovers suggest, and the residuals no larger
    than what the reference field lacks. The latter weighs little for a field of low degree.
    """
    size = _spread(differences) or rms(residuals.values) or 1.0
    prior = sparse.eye_array(design.shape[1], format="csr") / size**2
    if field_errors is None:
        return prior, np.zeros(design.shape[1])
    signal = np.sqrt(beside_reference(TscherningRapp(), field_errors).variance(GEOID.name))
    signal *= np.sqrt(
        residuals.functionals.quantities[0].power(np.array(float(len(field_errors))))
        / GEOID.power(np.array(1.0))
    )
    # The missing signal is shared by all arcs within half its longest wavelength.
    cells = len(
        np.unique(
            cell_numbers(residuals.sites.lon, residuals.sites.lat, min(180 / len(field_errors), 90))
        )
    )
    independent = min(max(cells / 2, 1), arcs.max() + 1)
    share = np.where(
        arcs >= 0, independent / (arcs.max() + 1) / np.bincount(arcs + 1)[arcs + 1], 0.0
    )
    centre = float(np.median(residuals.values))
    bound = 4 * max(_spread(residuals.values - centre), signal)
    values = residuals.values.copy()
    for arc in groups_of(arcs):
        usual = np.median(values[arc])
        values[arc[np.abs(values[arc] - usual) > bound]] = usual
    values = np.clip(values, centre - bound, centre + bound)
    # An offset that all arcs share is taken out as far as that signal cannot explain it.
    centre *= max(1 - 4 * signal**2 / independent / max(centre**2, 1e-30), 0.0)
    middle = np.where(np.arange(design.shape[1]) <= arcs.max(), centre, 0.0)
    weighted = design.T @ sparse.diags_array(share / signal**2)
    return prior + weighted @ design, prior @ middle + weighted @ values


def _robust_solution(
    equations: sparse.csr_array,
    differences: Array,
    errors: Array,
    prior: sparse.csr_array,
    pull: Array,
) -> tuple[Array, Array]:
    """Solve by reweighting: with Huber's weights, then Tukey's, which give blunders none."""
    relative = np.maximum(errors / np.median(errors), 0.1) if errors.any() else np.ones(len(errors))
    weights, estimates = np.ones(len(errors)), np.zeros(len(pull))
    scale = _spread(differences / relative) or 1.0
    floor = max(float(np.median(errors)) if len(errors) else 0.0, 1e-4 * scale)
    for step in range(_ROUNDS):
        weighted = equations.T @ sparse.diags_array(weights / (scale * relative) ** 2)
        normal = sparse.csc_array(weighted @ equations + prior)
        right = weighted @ differences + pull
        if len(right) <= _DIRECT:
            estimates = scipy.linalg.solve(normal.toarray(), right, assume_a="pos")
        else:
            scaling = sparse.diags_array(1 / normal.diagonal())
            estimates, unfinished = cg(normal, right, estimates, rtol=1e-10, M=scaling)
            if unfinished:
                raise CollocError(
                    "The adjustment of the arcs did not converge. Adjust fewer arcs at a time, or "
                    "pass tilt=False."
                )
        left = (differences - equations @ estimates) / relative
        scale = max(_spread(left), floor)
        sizes = np.abs(left) / scale
        huber = 1 / np.maximum(sizes / 1.345, 1)
        tukey = np.maximum(1 - (sizes / _REJECT) ** 2, 0) ** 2
        weights = huber if step < _ROUNDS // 2 else tukey
    return estimates, weights
