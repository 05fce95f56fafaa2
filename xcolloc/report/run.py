"""The problem that a result solved, put together again from its metadata and the observations.

A file may come from anyone, so the Python in its attributes is read as data and never run.
"""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.auto.plan import CHOICES, applied, steps_of, stored_plan
from xcolloc.auto.steps.base import Work
from xcolloc.auto.steps.observations import ObservationStep, RemoveDynamicTopography
from xcolloc.auto.steps.results import AddLocalTerrainError
from xcolloc.covariance.model import Model
from xcolloc.data.conventions.extra_dimensions import extra_dimensions
from xcolloc.data.conventions.metadata import REFERENCE, TERRAIN_MODEL, carried
from xcolloc.data.conventions.reduction import DYNAMIC, FIELD, TERRAIN, ReductionKind
from xcolloc.data.conventions.variables import observed
from xcolloc.data.places.positions import Positions
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError, warnings_to
from xcolloc.geometry import Array
from xcolloc.pipeline.parameters import (
    PLAIN_PARAMETERS,
)
from xcolloc.pipeline.reductions import steps_for
from xcolloc.pipeline.sea_level import without_dynamic_topography
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import GRAVITY_KINDS
from xcolloc.reference.field import ReferenceField
from xcolloc.reference.interface import field_as_marked, named_like
from xcolloc.terrain.interface import terrain_as_described, terrain_named_like
from xcolloc.terrain.model import Terrain


@dataclass(frozen=True, eq=False)
class Run:
    """`ds` holds the observations as the estimator saw them, and `settings` are those that it had.

    `local_terrain` is what `estimate` added to the errors, if anything.
    """

    ds: xr.Dataset
    settings: Settings
    local_terrain: AddLocalTerrainError | None = None

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        ds: xr.Dataset,
        reference: ReferenceField | None,
        terrain: Terrain | None,
        parameters: Any,
        dynamic_topography: Any = None,
    ) -> "Run":
        if extra := extra_dimensions(ds):
            raise CollocError(
                f"The observations have several slices along {extra[0]!r}. Select one."
            )
        plan = stored_plan(result)
        if plan is None and CHOICES in result.attrs:
            raise CollocError(
                "This result of estimate holds no plan, so its observations cannot be prepared as "
                "they were. Report it without them, or estimate again."
            )
        steps = () if plan is None else steps_of(plan)
        reference, terrain = _reductions(result, reference, terrain)
        # The result has their warnings already.
        with warnings_to(lambda message: None):
            if used_sea_level := carried(result, DYNAMIC.coordinate):
                ds = without_dynamic_topography(ds, dynamic_topography)
                ds = RemoveDynamicTopography(**used_sea_level).changed(ds)
            ds = applied([s for s in steps if isinstance(s, ObservationStep)], Work(ds)).ds
        used = str(result.attrs.get("observed_variables", " ".join(observed(ds))))
        unused = [name for name in observed(ds) if f" {name} " not in f" {used} "]
        if len(unused) == len(observed(ds)):
            raise CollocError(
                f"The result was made from {used!r}, and the observations hold "
                f"{list(observed(ds))}. Give those that it was made from."
            )
        settings = replace(
            Settings.recorded_in(result.attrs),
            covariance=result.colloc.covariance,
            reference=reference,
            terrain=terrain,
            parameters=_parameters(result) if parameters is None else parameters,
        )
        added = [step for step in steps if isinstance(step, AddLocalTerrainError)]
        return cls(ds.drop_vars(unused), settings, next(iter(added), None))

    def relief_errors(self, name: str) -> Array:
        """For each row, in mGal: what the result's errors hold there and the row's noise lacks."""
        sites, step = Target(self.ds).sites, self.local_terrain
        errors = np.zeros(len(sites))
        if step is not None and observed(self.ds)[name] in GRAVITY_KINDS:
            errors[sites.is_placed] = step.beyond_noise(self.ds, sites[sites.is_placed])
        return errors

    def around(self, result: xr.Dataset, most_rows: int) -> "Run":
        """With no more than so many rows: those nearest to the middle of the result."""
        target = Target(self.ds)
        if target.size <= most_rows:
            return self
        sites = Target(result).sites
        closeness = np.nan_to_num(target.sites.vectors @ np.nanmean(sites.vectors, axis=0), nan=-2)
        nearest = np.argsort(-closeness, kind="stable")[:most_rows]
        index = zip(target.dims, np.unravel_index(nearest, target.shape), strict=True)
        return replace(self, ds=self.ds.isel({dim: np.unique(each) for dim, each in index}))

    @property
    def model(self) -> Model:
        if not isinstance(self.settings.covariance, Model):
            raise CollocError("The result records no covariance model.")
        return self.settings.covariance

    @property
    def has_arcs(self) -> bool:
        """Whether every row is on one, and there are enough to leave one out."""
        arc = Positions.of(self.ds).arc
        if arc is None or self.ds[arc].isnull().any() or (self.ds[arc] == "").any():
            return False
        return len(np.unique(self.ds[arc])) >= 5


def _reductions(
    result: xr.Dataset, reference: ReferenceField | None, terrain: Terrain | None
) -> tuple[ReferenceField | None, Terrain | None]:
    def restored(kind: ReductionKind, name: str) -> dict[str, Any]:
        """Nothing if the result is a residual, since the observations are then so too."""
        is_residual = any(kind.mark in each.attrs for each in result.data_vars.values())
        return {} if is_residual else carried(result, name) or {}

    wanted = {FIELD: restored(FIELD, REFERENCE), TERRAIN: restored(TERRAIN, TERRAIN_MODEL)}
    if "checksum" not in wanted[FIELD]:
        reference = None
    elif reference is None:
        reference = named_like(wanted[FIELD])
    elif isinstance(reference, ReferenceField):
        reference = field_as_marked(reference, [wanted[FIELD]["checksum"]])
    terrain = (terrain or terrain_named_like(wanted[TERRAIN])) if wanted[TERRAIN] else None
    terrain = terrain and terrain_as_described(terrain, wanted[TERRAIN])
    given = {step.kind: step.checksum for step in steps_for(reference, terrain)}
    for kind, description in wanted.items():
        if given.get(kind) != description.get("checksum"):
            raise CollocError(
                f"To check the observations, the report needs the {kind.noun} that the result was "
                f"made with (see result.colloc.{kind.keyword}). Pass it as {kind.keyword}=."
            )
    return reference, terrain


def _parameters(result: xr.Dataset) -> list[Any]:
    text = str(result.attrs.get("parameters", "none"))
    try:
        calls: Any = ast.parse(f"[{'' if text == 'none' else text}]", mode="eval").body
        return [
            PLAIN_PARAMETERS[call.func.id](
                **{word.arg: ast.literal_eval(word.value) for word in call.keywords}
            )
            for call in calls.elts
        ]
    except (SyntaxError, KeyError, AttributeError, TypeError, ValueError) as error:
        raise CollocError(
            "The result's parameters cannot be made again from their description. Pass them as "
            "parameters=."
        ) from error
