"""What every step has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import xarray as xr

from xcolloc.auto.ground import Placement
from xcolloc.data.results.target import Chunks
from xcolloc.errors import CollocError
from xcolloc.pipeline.settings import Settings
from xcolloc.support.progress import Progress
from xcolloc.terrain.model import Terrain


@dataclass(frozen=True, eq=False)
class Work:
    """A run so far. In the steps' code, `result` is called ``same`` and the others as here."""

    ds: xr.Dataset
    at: xr.Dataset | None = None
    terrain: Terrain | None = None
    errors: bool = True
    chunks: Chunks = None
    progress: Progress = False
    settings: Settings = field(default_factory=Settings)
    result: xr.Dataset = field(default_factory=xr.Dataset)
    return_parameters: bool = False
    put_right: tuple[str, ...] = ()

    @property
    def target(self) -> xr.Dataset:
        if self.at is None:
            raise CollocError("This plan was made for a target that was given. Give it as at=.")
        return self.at


@dataclass(frozen=True)
class Step(ABC):
    """The fields of a step are plain data, and are stored in users' files under their names.

    So a step or a field is never renamed, and a new field has a default.
    """

    kinds: ClassVar[dict[str, type["Step"]]] = {}

    def __init_subclass__(cls) -> None:
        if not cls.__name__.startswith("_"):
            Step.kinds[cls.__name__] = cls

    @abstractmethod
    def apply(self, work: Work) -> Work: ...

    @abstractmethod
    def describe(self) -> list[str]:
        """Lines of the form "topic: what was chosen"."""

    @abstractmethod
    def code(self) -> list[str]:
        """Lines that do the same by public calls. Every field enters them through repr."""

    def holds_for(self, placement: Placement) -> bool:
        """Whether it is right for a target that lies so."""
        return True

    def for_target(self, at: xr.Dataset) -> "Step":
        """The step for another target than the one that it was chosen for."""
        return self


@dataclass(frozen=True)
class Remark(Step):
    """Something that the user should know, and that changes nothing."""

    topic: str
    text: str

    def apply(self, work: Work) -> Work:
        return work

    def describe(self) -> list[str]:
        return [f"{self.topic}: {self.text}"]

    def code(self) -> list[str]:
        return []


def with_settings(work: Work, **changes: Any) -> Work:
    return replace(work, settings=replace(work.settings, **changes))


def keywords(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())
