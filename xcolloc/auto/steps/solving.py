"""Steps that fill in the settings of the solution, and the step that solves."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any

from xcolloc.auto.ground import Placement
from xcolloc.auto.steps.base import Step, Work, keywords, with_settings
from xcolloc.collocation.predict import solve
from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.data.conventions.metadata import MODEL
from xcolloc.data.results.request import Request
from xcolloc.errors import CollocError
from xcolloc.pipeline.parameters import (
    ArcBias,
    Bias,
    HeightTrend,
    Parameter,
    ReliefTrend,
    holds_only_on_the_ground,
)
from xcolloc.pipeline.settings import Cap, Settings
from xcolloc.quantities import ANOMALY, GRAVITY_KINDS, quantity_named
from xcolloc.reference.field import ReferenceField
from xcolloc.reference.interface import field_as_marked, is_named, named_code, named_like
from xcolloc.terrain.interface import (
    is_files,
    terrain_as_planned,
    terrain_named_like,
    terrain_reduction,
)
from xcolloc.terrain.model import CRUST_DENSITY, Terrain, checked_terrain


@dataclass(frozen=True)
class UseReference(Step):
    """The field is too large to store, so a stored plan has only its description."""

    name: str | None = None
    max_degree: int = 0
    checksum: str | None = None
    is_named: bool = False
    epoch: float | None = None
    given: ReferenceField | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, given: ReferenceField | None) -> "UseReference":
        if given is None:
            return cls()
        return cls(
            given.name, given.max_degree, given.checksum, is_named(given), given.epoch, given
        )

    def supplied(self, given: ReferenceField | None) -> "UseReference":
        """With the field at hand: the one given now, or earlier, or that of its name."""
        given = self.given if given is None else given
        if given is None and self.is_named:
            given = named_like(vars(self) | {"published": True})
        given = given and field_as_marked(given, [self.checksum or ""])
        checksum = None if given is None else given.checksum
        _require_same("reference field", "reference", self.checksum, checksum)
        return replace(self, given=given)

    def apply(self, work: Work) -> Work:
        return with_settings(work, reference=self.given)

    def describe(self) -> list[str]:
        if self.name is None:
            return ["reference: none"]
        return [f"reference: {self.name} to degree {self.max_degree}"]

    def code(self) -> list[str]:
        if self.name is None:
            return ["reference = None"]
        if self.is_named:
            return [f"reference = {named_code(self.name, self.max_degree, self.epoch)}"]
        return [f"# reference is the field that was given, {self.name!r}"]


@dataclass(frozen=True)
class UseTerrain(Step):
    """`smooth` is the resolution of the smooth surface in degrees, or None if that was given."""

    checksum: str | None = None
    density: float = 0.0
    smooth: float | None = None
    name: str | None = None
    region: tuple[float, ...] | None = None
    given: Terrain | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, given: Terrain, description: dict[str, Any]) -> "UseTerrain":
        smooth = None if isinstance(description["smooth"], str) else float(description["smooth"])
        origin = description.get("name"), description.get("region")
        return cls(description["checksum"], given.density, smooth, *origin, given)

    def supplied(self, given: Any) -> "UseTerrain":
        if is_files(given):
            given = Terrain(given, region=self.region, density=self.density or CRUST_DENSITY)
        given = self.given if checked_terrain(given) is None else given
        given = terrain_named_like(vars(self)) if given is None else given
        given = given and terrain_as_planned(given, self.checksum, self.smooth)
        checksum = None if given is None else terrain_reduction(given, self.smooth).checksum
        _require_same("terrain model", "terrain", self.checksum, checksum)
        return replace(self, given=given)

    def apply(self, work: Work) -> Work:
        return with_settings(work, terrain=self.given)

    def describe(self) -> list[str]:
        if self.checksum is None:
            return []
        smooth = "given surface" if self.smooth is None else f"{self.smooth:g} degrees"
        of = "" if self.name is None else f" of {self.name}"
        return [f"terrain: residual terrain{of}, {self.density:g} kg/m3, smooth: {smooth}"]

    def code(self) -> list[str]:
        if self.checksum is None:
            return ["terrain = None"]
        if self.name is not None:
            arguments = f"{self.name!r}, {self.region!r}, density={self.density!r}"
            return [f"terrain = xc.Terrain.named({arguments})"]
        if self.region is not None:
            return [f"# terrain is the model that was given, with region={self.region!r}"]
        return ["# terrain is the model that was given"]


def _require_same(noun: str, keyword: str, planned: str | None, given: str | None) -> None:
    if planned == given:
        return
    if planned is None:
        raise CollocError(
            f"The plan was made with no {noun}, and its model was fitted so. Leave {keyword}= "
            "out, or make a new plan with it."
        )
    raise CollocError(
        f"The plan needs the {noun} that it was made with (see result.colloc.{keyword}). Pass it "
        f"as {keyword}=. For another one, make a new plan."
    )


@dataclass(frozen=True)
class UseParameters(Step):
    parameters: tuple[Parameter, ...] = ()

    def holds_for(self, placement: Placement) -> bool:
        return placement.may_be_on_ground or not any(map(holds_only_on_the_ground, self.parameters))

    def apply(self, work: Work) -> Work:
        return with_settings(work, parameters=self.parameters)

    def describe(self) -> list[str]:
        if not self.parameters:
            return []
        return [f"parameters: {'; '.join(map(_parameter_in_words, self.parameters))}"]

    def code(self) -> list[str]:
        return [f"parameters = [{', '.join(f'xc.{each!r}' for each in self.parameters)}]"]


def _parameter_in_words(parameter: Parameter) -> str:
    of = f" of {parameter.quantity}" if parameter.quantity else ""
    if isinstance(parameter, ReliefTrend):
        return f"a trend{of} with the height above the mean ground"
    if isinstance(parameter, HeightTrend):
        return f"a trend{of} with the height of the ground"
    if isinstance(parameter, Bias):
        return f"an offset{of}, which the result keeps" if parameter.in_result else f"an offset{of}"
    if isinstance(parameter, ArcBias):
        is_ship = parameter.quantity and quantity_named(parameter.quantity) in GRAVITY_KINDS
        return f"a bias for each {'cruise' if is_ship else 'arc'}{of}"
    return repr(parameter)


@dataclass(frozen=True)
class UseModel(Step):
    model: Model
    is_fitted: bool

    def apply(self, work: Work) -> Work:
        return with_settings(work, covariance=self.model)

    def describe(self) -> list[str]:
        model, origin = self.model, "fitted" if self.is_fitted else "given"
        if not isinstance(model, CovarianceModel):
            return [f"signal: {model!r} ({origin})"]
        return [
            f"signal: {type(model).__name__}, {model.variance(ANOMALY.name) ** 0.5:.3g} mGal rms, "
            f"correlation length {model.correlation_length / 1e3:.3g} km ({origin})"
        ]

    def code(self) -> list[str]:
        return ["covariance = result.colloc.covariance"]


@dataclass(frozen=True)
class Solve(Step):
    """Collocation, with the settings of the steps before and those among its own fields."""

    quantities: tuple[str, ...]
    is_model_fitted: bool
    cap: Cap = "auto"
    alpha: float = 1.0
    robust: bool = True
    local_scale: bool = True
    average_distant: bool = True
    max_tile_observations: int | None = None
    stepwise: bool = True

    @property
    def options(self) -> dict[str, Any]:
        own = {item.name for item in fields(self)}
        return {name: getattr(self, name) for name in Settings().keywords if name in own}

    def apply(self, work: Work) -> Work:
        work = with_settings(work, **self.options)
        request = Request(list(self.quantities), work.target, work.errors, work.chunks)
        result = solve(work.ds, request, work.settings, work.progress, work.return_parameters)
        if self.is_model_fitted:
            result[MODEL].attrs["origin"] = "fitted to the observations"
        return replace(work, result=result)

    def describe(self) -> list[str]:
        words = ["stepwise"] if self.stepwise else []
        words += [
            "robust" if self.robust else "not robust",
            "local signal strength" if self.local_scale else "one signal strength",
        ]
        words += [f"{name}={value}" for name, value in self._unusual.items() if value is not True]
        return [f"solution: {', '.join(words)}"]

    @property
    def _unusual(self) -> dict[str, Any]:
        usual = Settings().keywords
        return {name: value for name, value in self.options.items() if value != usual[name]}

    def code(self) -> list[str]:
        arguments = [
            f"{list(self.quantities)!r}, at",
            "covariance=covariance, reference=reference, terrain=terrain, parameters=parameters",
            keywords(self._unusual),
        ]
        return [f"same = ds.colloc.predict({', '.join(filter(None, arguments))})"]


def settings_among(steps: Iterable[Step]) -> Settings:
    """Those that the solution of these steps will have."""
    found: dict[type, Any] = {type(step): step for step in steps}
    return Settings(
        found[UseModel].model,
        found[UseReference].given,
        found[UseTerrain].given,
        found[UseParameters].parameters,
        **found[Solve].options,
    )
