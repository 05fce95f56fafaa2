"""One exact collocation system that is kept: to ask again, to extend, to save."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.covariance.model import Model
from xcolloc.data.combining import POINT, site_coordinates
from xcolloc.data.datum import Datum
from xcolloc.data.extra_dimensions import warn_of_pooling
from xcolloc.data.metadata import error_name
from xcolloc.data.observations import Observations
from xcolloc.data.reading import Input
from xcolloc.data.request import Labels, Request, is_on_land
from xcolloc.data.target import Chunks, functionals_at
from xcolloc.errors import CollocError, one_call, positive, warnings_to
from xcolloc.estimators.collocation.method import Collocation
from xcolloc.estimators.collocation.planning import wants_exact
from xcolloc.estimators.collocation.predict import PATCH_SIZE
from xcolloc.estimators.collocation.solution_file import (
    SolutionInputs,
    read_solution,
    write_solution,
)
from xcolloc.geometry import Array
from xcolloc.pipeline.job import USED, in_patches
from xcolloc.pipeline.parameters import Design, Parameters
from xcolloc.pipeline.problem import Problem
from xcolloc.quantities import Functionals, quantities_named
from xcolloc.reference.field import ReferenceField
from xcolloc.solvers.adaptation import Adaptation
from xcolloc.solvers.plausibility import with_warnings
from xcolloc.solvers.system import System
from xcolloc.support.files import PathLike
from xcolloc.support.limits import require_memory
from xcolloc.support.progress import Progress
from xcolloc.support.runner import runner_for
from xcolloc.terrain.model import Terrain


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An exact, immutable collocation solution, from ``ds.colloc.fit`` or `open_solution`."""

    _system: System
    _stored: SolutionInputs

    @classmethod
    def _solve(cls, stored: SolutionInputs, earlier: System | None = None) -> "Solution":
        system = System(
            stored.model,
            stored.observations,
            stored.parameters,
            alpha=stored.alpha,
            adaptation=Adaptation(robust=True) if stored.robust else None,
            # New observations may change the weights of the old ones.
            earlier=None if stored.robust else earlier,
        )
        return cls(with_warnings(system), replace(stored, observations=system.observations))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle's system may be that of an earlier release, so it is solved again."""
        with warnings_to(lambda message: None):
            vars(self).update(vars(Solution._solve(state["_stored"])))

    def __getstate__(self) -> dict[str, Any]:
        return {"_stored": self._stored}

    @property
    def covariance(self) -> Model:
        return self._stored.model

    @property
    def reference(self) -> ReferenceField | None:
        return self._stored.field

    @one_call()
    def predict(
        self,
        quantity: str | list[str],
        at: xr.Dataset,
        *,
        errors: bool = True,
        chunks: Chunks = None,
        progress: Progress = "auto",
    ) -> xr.Dataset:
        """As ``ds.colloc.predict``, with no new factorisation."""
        request, stored = Request(quantity, at, errors, chunks), self._stored
        quantities, target, reductions = request.quantities, request.target, stored.reductions
        stored.model._require(*quantities)
        stored.parameters.check_wanted(quantities, target.columns.get("height", 0.0))
        runner = runner_for(request.is_lazy, progress)
        method = Collocation(stored.model, stored.parameters, stored.alpha, quantities, errors)
        state = runner.share("solution", functools.partial(method.estimate, self._system))
        pieces = in_patches(runner, target, state, PATCH_SIZE)
        labels = Labels(
            stored.attrs,
            stored.carriers,
            reductions.datum.attrs,
            reductions.marks,
            is_on_land(stored.observations.sites.height),
        )
        return request.result(
            runner, pieces, runner.share("reductions", reductions), labels, [USED]
        )

    def error_covariance(self, quantity: str | list[str], at: xr.Dataset) -> Array:
        """The full covariance of the predictions' errors (9-74), the parameters' share included.

        Rows follow the flattened target, for one quantity after another.
        """
        wanted = Functionals.join([functionals_at(q.name, at) for q in quantities_named(quantity)])
        size = len(wanted) * (3 * len(wanted) + len(self._system))
        require_memory(
            size, f"The error covariance of {len(wanted):,} values", "Use a smaller target."
        )
        trend = self._stored.parameters.trend(wanted, self._system.design.names)
        return self._system.error_covariance(wanted, trend)

    @property
    def parameters(self) -> xr.Dataset:
        """`estimate`, `error` and `covariance` along "parameter", whose labels say what each is."""
        design = self._system.design
        return parameter_table(
            design.names, design.units, self._system.parameters, self._system.parameter_covariance
        )

    @property
    def norm(self) -> float:
        """‖T̃‖ of the estimated signal, in the norm whose reproducing kernel is the model."""
        return float(np.sqrt(self._system.squared_norm))

    def error_bound(self, quantity: str | list[str], at: xr.Dataset, *, norm: float) -> xr.Dataset:
        """The greatest possible error of a prediction from exact data (Tscherning 1978, eq. 4.5).

        `norm` is that of the true field, and so at least `self.norm`. Returns ``<quantity>_bound``.
        """
        if positive("norm", norm) < self.norm * (1 - 1e-9):
            raise CollocError(
                f"No field that fits the data has a norm below {self.norm:g}; raise norm."
            )
        result = self.predict(quantity, at)
        for each in quantities_named(quantity):
            attrs = {"long_name": f"error bound of {each.long_name}", "units": each.unit}
            result[f"{each.name}_bound"] = (norm * result[error_name(each.name)]).assign_attrs(
                attrs
            )
        return result

    def leave_one_out(self) -> xr.Dataset:
        """Each observation less its prediction from all the others, from the one factorisation.

        Returns `residual`, `residual_error` and `ratio`, in the unit of each row's quantity, by
        variable and row of the input. An observation that alone determines a parameter gets NaN.
        A robust solution also gives each row's `weight`.
        """
        observations = self._system.observations
        order = np.lexsort([observations.columns["row"], observations.columns["source"]])
        residual, error = (values[order] for values in self._system.left_out())
        observations = observations[order]
        names = np.array([source.name for source in observations.sources])
        labels = {
            "variable": names[observations.columns["source"]],
            "quantity": observations.functionals.each(lambda quantity: quantity.name),
            "row": observations.columns["row"],
        }
        values = {"residual": residual, "residual_error": error, "ratio": residual / error}
        if self._stored.robust:
            values["weight"] = self._system.weights[order]
        coords = site_coordinates(observations.sites) | {
            k: xr.Variable(POINT, v) for k, v in labels.items()
        }
        return xr.Dataset({name: (POINT, column) for name, column in values.items()}, coords)

    @one_call()
    def update(self, more: xr.Dataset, *, design: Any = None) -> "Solution":
        """Stepwise collocation: a new solution with more observations, by extending the factor.

        With `xc.Design` parameters, `design` holds their rows for `more`: a matrix, or a list
        with one for each.
        """
        stored, data = self._stored, Input(more)
        data.require_noise()
        stored.model._require(*data.quantities)
        stored.reductions.require_fits(data.sources)
        if stored.field is None and stored.datum.tide_system is None:
            tides = Datum.common(data.sources).tide_system
            stored = replace(stored, datum=replace(stored.datum, tide_system=tides))
        new = stored.reductions.residuals(data.load()).in_order()
        parameters, rows_before = _extended(stored.parameters, design, data)
        observations = _with_offset(stored.observations, 0).followed_by(
            _with_offset(new, rows_before)
        )
        attrs = stored.attrs | {"observations_used": len(observations)}
        attrs["observed_variables"] = " ".join(dict.fromkeys(s.name for s in observations.sources))
        for key in "rows_given", "observations_left_out":
            attrs[key] = attrs.get(key, 0) + data.counts().get(key, 0)
        updated = replace(stored, observations=observations, parameters=parameters, attrs=attrs)
        return Solution._solve(updated, self._system)

    def to_netcdf(self, path: PathLike) -> None:
        """Save the observations, the model, the parameters and the reference field itself."""
        write_solution(self._stored, path)

    def __repr__(self) -> str:
        counts = f"{len(self._system):,} observations, {len(self._system.parameters)} parameters"
        return f"<Solution: {counts}, {self.covariance!r}>"


def parameter_table(names: Any, units: Any, estimates: Array, covariance: Array) -> xr.Dataset:
    labels = np.array(names, dtype=str)
    variables = {
        "estimate": ("parameter", estimates.copy()),
        "error": ("parameter", np.sqrt(np.diag(covariance))),
        "covariance": (("parameter", "other_parameter"), covariance),
    }
    coords = {
        "parameter": labels,
        "other_parameter": labels,
        "unit": ("parameter", np.array(units, dtype=str)),
    }
    return xr.Dataset(variables, coords)


def _with_offset(observations: Observations, rows_before: int) -> Observations:
    offsets = {"rows_before": np.full(len(observations), rows_before)}
    return replace(observations, columns=offsets | observations.columns)


def _extended(parameters: Parameters, design: Any, data: Input) -> tuple[Parameters, int]:
    own = [item for item in parameters.items if isinstance(item, Design)]
    given = [] if design is None else [design] if len(own) == 1 else list(design)
    if len(given) != len(own):
        raise CollocError(
            f"The solution has {len(own)} xc.Design; give the new rows of each with design=."
        )
    longer = {}
    for item, matrix in zip(own, given, strict=True):
        rows = Design(matrix, names=item.names).matrix
        if len(rows) != data.row_count:
            raise CollocError(
                f"design has {len(rows):,} rows; give {data.row_count:,}, one for each new row."
            )
        longer[id(item)] = Design(
            np.vstack([item.matrix, rows]),
            quantity=item.quantity,
            sigma=item.sigma,
            names=item.names,
        )
    items = tuple(longer.get(id(item), item) for item in parameters.items)
    return Parameters(items), len(own[0].matrix) if own else 0


def fit(
    ds: xr.Dataset,
    covariance: Model | None = None,
    reference: ReferenceField | None = None,
    parameters: Any = (),
    alpha: float = 1.0,
    *,
    terrain: Terrain | None = None,
    robust: bool = False,
) -> Solution:
    """Solve one exact system and keep it. The arguments are those of `predict`."""
    alpha = positive("alpha", alpha, or_zero=True)
    problem = Problem(ds, reference, terrain=terrain, parameters=parameters)
    warn_of_pooling(ds, "fit")
    wants_exact(problem, None)
    model = problem.use_model(covariance, robust=robust)
    settings = {
        "solver": "exact",
        "cap": "none",
        "alpha": alpha,
        "parameters": str(problem.parameters),
        "robust": True if robust else None,
    }
    labels = problem.labels("collocation", **settings)
    inputs = problem.load(), model, problem.parameters, alpha, reference, problem.reductions.datum
    labelled = labels.carriers, labels.attrs
    return Solution._solve(SolutionInputs(*inputs, *labelled, bool(robust), terrain))


def open_solution(path: PathLike) -> Solution:
    """Read what `Solution.to_netcdf` wrote, and factorise it again. No other file is needed."""
    return Solution._solve(read_solution(path))
