"""The plan: what `estimate` chose, as data that can be read, changed, stored and run."""

import dataclasses
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import xarray as xr

from xcolloc.auto import plan_text
from xcolloc.auto.ground import Placement
from xcolloc.auto.placing import placement_of, steps_to_place
from xcolloc.auto.size import Size
from xcolloc.auto.steps.base import Step, Work
from xcolloc.auto.steps.heights import LowerTarget
from xcolloc.auto.steps.observations import DeclareNoise, Vet
from xcolloc.auto.steps.solving import (
    Solve,
    UseModel,
    UseParameters,
    UseReference,
    UseTerrain,
    settings_among,
)
from xcolloc.auto.steps.targets import PutAtHeight
from xcolloc.auto.survey import Survey
from xcolloc.covariance.model import checked_model
from xcolloc.data.conventions.foreign import as_expected
from xcolloc.data.conventions.metadata import require_known_format
from xcolloc.data.results.request import Request
from xcolloc.data.results.target import Chunks, Target
from xcolloc.errors import CollocError, one_call
from xcolloc.pipeline.parameters import PLAIN_PARAMETERS
from xcolloc.pipeline.records import CALL, SAME_AS, WARNINGS, warnings_so_far
from xcolloc.pipeline.sea_level import without_dynamic_topography
from xcolloc.pipeline.settings import Settings
from xcolloc.pipeline.slices import slice_by_slice
from xcolloc.reference.field import ReferenceField
from xcolloc.support.printing import printable
from xcolloc.support.progress import Progress, checked_progress
from xcolloc.terrain.model import Terrain

# The attributes of a result that are made from its plan, beside same_as.
PLAN, CHOICES, NOISE = "xcolloc_plan", "choices", "chosen_noise"

Kind = TypeVar("Kind", bound=Step)


@dataclass(frozen=True, repr=False)
class Plan:
    """Every choice of one `estimate`, to be read, changed and run.

    Make one with ``ds.colloc.plan``, or take it from ``result.colloc.plan_used``. Printing it shows
    the choices and the size of the job. It is frozen, and it holds no observations.

    Examples
    --------
    >>> import xcolloc as xc
    >>> passes, at = xc.open_sample().isel(point=slice(300)), xc.points(292, 33)
    >>> plan = passes.colloc.plan("gravity_anomaly", at, progress=False)
    >>> str(plan).splitlines()[-3]
    'solution: stepwise, robust, local signal strength'
    """

    _survey: Survey
    _placement: Placement
    _preparing: tuple[Step, ...]
    _placing: tuple[Step, ...]
    _solving: tuple[Step, ...]
    _size: Size
    _warnings: tuple[str, ...] = ()
    # A stored plan has none, since that needs the positions of the observations.
    _size_with: Callable[[Settings], Size] | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return printable(self._choices)

    def __repr__(self) -> str:
        return "<xc.Plan\n  " + str(self).replace("\n", "\n  ") + ">"

    def replace(self, **changes: Any) -> "Plan":
        """Make a plan with other settings for the solution. Nothing is fitted again.

        Parameters
        ----------
        **changes
            Any of these keywords of `predict`: ``covariance``, ``parameters``, ``cap``, ``alpha``,
            ``robust``, ``local_scale``, ``stepwise``, ``average_distant`` and
            ``max_tile_observations``.

        Returns
        -------
        Plan
            A new one.

        Examples
        --------
        >>> import xcolloc as xc
        >>> passes, at = xc.open_sample().isel(point=slice(300)), xc.points(292, 33)
        >>> plan = passes.colloc.plan("gravity_anomaly", at, progress=False)
        >>> str(plan.replace(cap=2)).splitlines()[-3]
        'solution: stepwise, robust, local signal strength, cap=2.0'
        """
        solve = self._step(Solve)
        allowed = ["covariance", "parameters", *solve.options]
        if unknown := [name for name in changes if name not in allowed]:
            raise CollocError(
                f"A plan can replace {', '.join(allowed)}, and not {unknown[0]}. For any other "
                "change, make a new plan, since the fit depends on it."
            )
        checked = Settings.among(solve.options | changes)
        solve = dataclasses.replace(solve, **{k: checked.keywords[k] for k in solve.options})
        steps: list[Step] = []
        if "covariance" in changes:
            if changes["covariance"] is None:
                raise CollocError("A plan fits nothing again. Give a model, or make a new plan.")
            steps.append(UseModel(checked_model(changes["covariance"]), is_fitted=False))
            solve = dataclasses.replace(solve, is_model_fitted=False)
        if "parameters" in changes:
            steps.append(UseParameters(_storable_parameters(changes["parameters"])))
        plan = self._with(solve, *steps)
        size = Size(self._size.rows, self._size.positions)
        if self._size_with is not None:
            size = self._size_with(settings_among(plan._solving))
        return dataclasses.replace(plan, _size=size)

    def run(
        self,
        ds: xr.Dataset,
        at: xr.Dataset | None = None,
        *,
        terrain: Terrain | None = None,
        reference: ReferenceField | None = None,
        dynamic_topography: Any = None,
        errors: bool = True,
        chunks: Chunks = None,
        progress: Progress = "auto",
        return_parameters: bool = False,
    ) -> xr.Dataset:
        """Carry out the plan, with nothing left to fit.

        Parameters
        ----------
        ds : Dataset
            The raw observations that the plan was made from, or others like them.
        at : Dataset, optional
            Where to estimate. It may be left out if the plan made its own grid. It gets heights as
            it does in `estimate`.
        terrain : Terrain or path, optional
            That of the plan. Only a stored plan needs it, and only if it was not taken by its name.
        reference : ReferenceField, optional
            That of the plan. Only a stored plan needs it, and only if it was not taken by its name.
        dynamic_topography : DataArray or path, optional
            That of the plan. Only a stored plan needs it, and only if it was not taken by its name.
        errors : bool, default True
            False skips the errors, which are most of the work on a large target.
        chunks : "auto" or dict, optional
            Chunk lengths along the target's dimensions, for a lazy result.
        progress : bool or "auto", default "auto"
            Whether to show progress bars; "auto" does on a terminal or in a notebook.
        return_parameters : bool, default False
            Add ``parameter_estimate`` and its error, along "parameter".

        Returns
        -------
        Dataset
            As from `estimate`.

        Examples
        --------
        >>> import xcolloc as xc
        >>> passes, at = xc.open_sample().isel(point=slice(300)), xc.points(292, 33)
        >>> plan = passes.colloc.plan("gravity_anomaly", at, progress=False)
        >>> plan.run(passes, at).colloc.plan_used == plan
        True
        """
        progress = checked_progress(progress)
        with one_call():
            plan = supplied(self, reference, terrain)
            terrain = plan._step(UseTerrain).given
            if at is not None:
                at = Request(list(plan._step(Solve).quantities), at, errors, chunks).target.dataset

            def run_one(ds: xr.Dataset) -> xr.Dataset:
                work = Work(ds, at, terrain, bool(errors), chunks, progress)
                return plan._result_of(
                    dataclasses.replace(work, return_parameters=return_parameters)
                )

            ds = without_dynamic_topography(as_expected(ds), dynamic_topography)
            result = slice_by_slice(run_one)(ds)
            attrs = {CALL: f"result.colloc.plan_used.run(ds{'' if at is None else ', at=at'})"}
            if messages := sorted({*self._warnings, *warnings_so_far()}):
                attrs[WARNINGS] = "\n".join(messages)
            return result.assign_attrs(attrs)

    def _result_of(self, work: Work) -> xr.Dataset:
        work = applied(self._preparing, work)
        self._survey.require_like(work.ds)
        preparing = [
            dataclasses.replace(step, notes=work.put_right) if isinstance(step, Vet) else step
            for step in self._preparing
        ]
        plan = dataclasses.replace(self, _preparing=tuple(preparing))
        plan = plan if work.at is None else plan._aimed(work)
        given, work = work.at, applied(plan._placing + plan._solving, work)
        for step in (each for each in plan._placing if isinstance(each, LowerTarget)):
            heights = {step.height: Target(given).coordinates()[step.height]}
            work = dataclasses.replace(work, result=work.result.assign_coords(heights))
        attrs = work.result.attrs
        cap = float(attrs["cap"]) if attrs["solver"] == "tiled" else None
        size = Size(attrs["rows_given"], Target(work.target).size, attrs.get("tiles", 1), cap)
        return work.result.assign_attrs(dataclasses.replace(plan, _size=size)._attrs)

    def _aimed(self, work: Work) -> "Plan":
        """For the target of this run, which need not be the one that the plan was made for."""
        heights = [s.height for s in self._placing if isinstance(s, PutAtHeight) and s.is_given]
        placing = tuple(steps_to_place(work, self._survey, next(iter(heights), None)))
        work = applied(placing, work)
        placement = placement_of(work, self._survey)
        for step in self._solving:
            if step.holds_for(self._placement) and not step.holds_for(placement):
                raise CollocError(
                    f"This target lies otherwise than the plan's, and a step holds only there: "
                    f"{step.describe()[0]!r}. Make a plan for this target."
                )
        solving = tuple(step.for_target(work.target) for step in self._solving)
        return dataclasses.replace(self, _placement=placement, _placing=placing, _solving=solving)

    @property
    def _steps(self) -> tuple[Step, ...]:
        return self._preparing + self._placing + self._solving

    def _step(self, kind: type[Kind]) -> Kind:
        """Of a kind that every plan has once."""
        return next(step for step in self._solving if isinstance(step, kind))

    def _with(self, *steps: Step) -> "Plan":
        """With these in the place of the steps of their kinds."""
        new = {type(step): step for step in steps}
        return dataclasses.replace(self, _solving=tuple(new.get(type(s), s) for s in self._solving))

    @property
    def _choices(self) -> str:
        lines = [line for step in self._steps for line in step.describe()]
        return "\n".join(lines + self._size.describe())

    @property
    def _attrs(self) -> dict[str, str]:
        noise = [step for step in self._steps if isinstance(step, DeclareNoise)]
        stored = [item.name for item in dataclasses.fields(self) if item.compare]
        return {
            CHOICES: self._choices,
            SAME_AS: "\n".join(line for step in self._steps for line in step.code()),
            NOISE: json.dumps({step.variable: dataclasses.asdict(step.noise) for step in noise}),
            PLAN: plan_text.to_text({name[1:]: getattr(self, name) for name in stored}),
        }


def _storable_parameters(given: Any) -> tuple[Any, ...]:
    parameters = tuple(given) if isinstance(given, list | tuple) else (given,)
    for each in parameters:
        if type(each) not in PLAIN_PARAMETERS.values():
            raise CollocError(
                f"parameters holds {each!r}, and a plan can store only "
                f"{', '.join(PLAIN_PARAMETERS)}. For others, use predict."
            )
    return parameters


def applied(steps: Iterable[Step], work: Work) -> Work:
    for step in steps:
        work = step.apply(work)
    return work


def steps_of(plan: Plan) -> tuple[Step, ...]:
    return plan._steps


def supplied(plan: Plan, reference: Any, terrain: Any) -> Plan:
    """With its reference field and its terrain at hand, which a stored plan only describes."""
    if not isinstance(reference, ReferenceField | None):
        raise CollocError(f"reference is {reference!r}; give the plan's own, or leave it out.")
    return plan._with(
        plan._step(UseReference).supplied(reference),
        plan._step(UseTerrain).supplied(terrain),
    )


def stored_plan(result: xr.Dataset) -> Plan | None:
    require_known_format(result)
    if PLAN not in result.attrs:
        return None
    try:
        parts = plan_text.from_text(result.attrs[PLAN])
        plan = Plan(**{f"_{name}": part for name, part in parts.items()})
        # These use every step, so that damage shows here and not in the middle of a run.
        settings_among(plan._solving), plan._attrs
    except CollocError:
        raise
    except (
        AttributeError,
        KeyError,
        RecursionError,
        StopIteration,
        TypeError,
        ValueError,
    ) as error:
        raise CollocError(
            f"The attribute {PLAN!r} is damaged ({error!r}). Use the file as it was written."
        ) from error
    return plan
