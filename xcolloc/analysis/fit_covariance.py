"""Fitting a covariance model on request."""

from typing import Any

import xarray as xr

from xcolloc.covariance.model import Model
from xcolloc.covariance.tscherning_rapp import TscherningRapp
from xcolloc.data.variables import value_factor
from xcolloc.pipeline.problem import Problem
from xcolloc.reference.field import ReferenceField


def fit_covariance(
    ds: xr.Dataset,
    /,
    reference: ReferenceField | None = None,
    model: type[Model] = TscherningRapp,
    *,
    method: str = "likelihood",
    parameters: Any = (),
    fit_noise: bool = False,
    **fixed: Any,
) -> Any:
    """A covariance model for the observations, with no starting values.

    It fits the amplitude, the Bjerhammar depth and the scale of the reference field's errors. With
    no reference field it also fits the degree below which the data have little power.

    Parameters
    ----------
    reference : a field to remove first
    model : the class to fit
    method : "likelihood" or "empirical"
        The likelihood of small patches uses all variables and predicts better. "empirical" is least
        squares on the empirical function of the most numerous variable.
    parameters : effects that the fit must ignore, such as ``[xc.ArcBias()]``
    fit_noise : also fit each variable's noise
    fixed : what is given and not fitted: ``b`` or ``taper``, and ``order`` for `Markov`

    Returns
    -------
    The model. With `fit_noise`, the model and a mapping from each variable to its noise in its own
    unit, ready for `declare`.
    """
    problem = Problem(ds, reference, parameters=parameters)
    if not fit_noise:
        problem.data.require_noise()
    fitted, noise = problem.fit(kind=model, method=method, fit_noise=fit_noise, **fixed)
    if not fit_noise:
        return fitted
    sources = [source for source in problem.data.sources if source.name in noise]
    return fitted, {s.name: noise[s.name] / value_factor(ds, s.name, s.quantity) for s in sources}
