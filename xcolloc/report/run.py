"""The problem that a result solved, put together again from its metadata and the observations.

A file may come from anyone, so the Python in its attributes is read as data and never run.
"""

import ast
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.declaring import declare
from xcolloc.data.conventions.extra_dimensions import extra_dimensions
from xcolloc.data.conventions.metadata import REFERENCE, TERRAIN_MODEL, carried
from xcolloc.data.conventions.noise import Noise
from xcolloc.data.conventions.reduction import FIELD, TERRAIN, ReductionKind
from xcolloc.data.conventions.variables import BOUGUER, observed, unreduced
from xcolloc.data.places.positions import Positions
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError, warnings_to
from xcolloc.pipeline.parameters import ArcBias, ArcTilt, Bias, DatumShift, HeightTrend
from xcolloc.pipeline.records import builtin_like
from xcolloc.pipeline.reductions import steps_for
from xcolloc.quantities import ANOMALY
from xcolloc.reference.field import ReferenceField
from xcolloc.terrain.model import Terrain
from xcolloc.unaided import bouguer, land, sea
from xcolloc.unaided.choices import NOISE, Choices

_PARAMETERS = {each.__name__: each for each in (Bias, ArcBias, ArcTilt, HeightTrend, DatumShift)}


@dataclass(frozen=True, eq=False)
class Run:
    """`ds` holds the observations as the estimator saw them. `settings` are for the checks."""

    ds: xr.Dataset
    settings: dict[str, Any]
    is_robust: bool

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        ds: xr.Dataset,
        reference: ReferenceField | None,
        terrain: Terrain | None,
        parameters: Any,
    ) -> "Run":
        if extra := extra_dimensions(ds):
            raise CollocError(
                f"The observations have several slices along {extra[0]!r}. Select one."
            )
        reference, terrain = _reductions(result, reference, terrain)
        ds = _as_estimate_saw(result, ds, terrain) if NOISE in result.attrs else ds
        used = str(result.attrs.get("observed_variables", " ".join(observed(ds))))
        unused = [name for name in observed(ds) if f" {name} " not in f" {used} "]
        if len(unused) == len(observed(ds)):
            raise CollocError(
                f"The result was made from {used!r}, and the observations hold "
                f"{list(observed(ds))}. Give those that it was made from."
            )
        settings = {
            "covariance": result.colloc.covariance,
            "reference": reference,
            "terrain": terrain,
            "parameters": _parameters(result) if parameters is None else parameters,
            "local_scale": bool(result.attrs.get("local_scale")),
        }
        if result.attrs.get("solver") == "tiled":
            settings["cap"] = float(result.attrs["cap"])
        return cls(ds.drop_vars(unused), settings, bool(result.attrs.get("robust")))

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
        reference = builtin_like(wanted[FIELD])
    terrain = terrain if wanted[TERRAIN] else None
    given = {step.kind: step.checksum for step in steps_for(reference, terrain)}
    for kind, description in wanted.items():
        if given.get(kind) != description.get("checksum"):
            raise CollocError(
                f"To check the observations, the report needs the {kind.noun} that the result was "
                f"made with (see result.colloc.{kind.keyword}). Pass it as {kind.keyword}=."
            )
    return reference, terrain


def _as_estimate_saw(result: xr.Dataset, ds: xr.Dataset, terrain: Terrain | None) -> xr.Dataset:
    choices = Choices(ds)
    # The result has these warnings already.
    with warnings_to(lambda message: None):
        if unreduced(result, BOUGUER):
            bouguer.grid_as_given(choices)
        land.prepare(choices, terrain, not land.is_gravity(tuple(observed(result).values())))
        sea.find_arcs(choices)
        if "HeightTrend" in str(result.attrs.get("parameters")) and not result.colloc.reference:
            land.convert_to(choices, next(iter(observed(result).values()), ANOMALY))
    ds = choices.ds
    for name, parts in json.loads(result.attrs[NOISE]).items():
        ds = declare(ds, name, noise=Noise(**parts)) if name in ds else ds
    return ds


def _parameters(result: xr.Dataset) -> list[Any]:
    text = str(result.attrs.get("parameters", "none"))
    try:
        calls: Any = ast.parse(f"[{'' if text == 'none' else text}]", mode="eval").body
        return [
            _PARAMETERS[call.func.id](
                **{word.arg: ast.literal_eval(word.value) for word in call.keywords}
            )
            for call in calls.elts
        ]
    except (SyntaxError, KeyError, AttributeError, TypeError, ValueError) as error:
        raise CollocError(
            "The result's parameters cannot be made again from their description. Pass them as "
            "parameters=."
        ) from error
