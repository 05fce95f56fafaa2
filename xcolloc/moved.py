"""Modules that a release had and that have moved. Pickles name a class by its module.

Python asks this finder last, so it answers only for modules that no longer exist.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "xcolloc.covariance.design": "xcolloc.solvers.design_matrix",
    "xcolloc.covariance.kernels": "xcolloc.covariance.potential_models",
    "xcolloc.covariance.propagation": "xcolloc.covariance.engine.propagation",
    "xcolloc.covariance.series": "xcolloc.covariance.engine.series",
    "xcolloc.covariance.simple": "xcolloc.covariance.single_quantity",
    "xcolloc.covariance.system": "xcolloc.solvers.system",
    "xcolloc.covariance.terms": "xcolloc.covariance.engine.terms",
    "xcolloc.data.datum": "xcolloc.data.observed.datum",
    "xcolloc.data.noise": "xcolloc.data.conventions.noise",
    "xcolloc.data.observations": "xcolloc.data.observed.observations",
    "xcolloc.data.reduction": "xcolloc.data.conventions.reduction",
    "xcolloc.estimators.bases": "xcolloc.estimators.adjustment.bases",
    "xcolloc.estimators.parameters": "xcolloc.pipeline.parameters",
    "xcolloc.estimators.solution": "xcolloc.estimators.collocation.solution",
    "xcolloc.estimators.solution_file": "xcolloc.estimators.collocation.solution_file",
    "xcolloc.reference.reduction": "xcolloc.data.observed.datum",
}
_RENAMED = {"Stored": "SolutionInputs"}


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python then makes a plain, empty module."""

    def exec_module(self, module: ModuleType) -> None:
        today = importlib.import_module(_MOVED[module.__name__])

        def moved(name: str) -> Any:
            return getattr(today, _RENAMED.get(name, name))

        vars(module)["__getattr__"] = moved


def find_moved_modules() -> None:
    sys.meta_path.append(_Finder())
