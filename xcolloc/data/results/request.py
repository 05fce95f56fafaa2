"""What a call asks for, and the one way in which its result is put together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from xcolloc.data.conventions.metadata import as_quasigeoid
from xcolloc.data.conventions.reduction import Marks, mark_attrs
from xcolloc.data.observed.azimuths import with_azimuths
from xcolloc.data.results.assembly import Output, assemble, labelled
from xcolloc.data.results.target import Chunks, Target, TargetPatch
from xcolloc.geometry import HIGHEST_TERRAIN, Array
from xcolloc.quantities import GEOID, Functionals, quantities_named
from xcolloc.support.runner import Ref, Runner, runner_for


@dataclass(frozen=True, eq=False)
class Labels:
    """What a result says of itself. `datum` goes on heights, and `marks` on all values."""

    attrs: dict[str, Any] = field(default_factory=dict)
    carriers: dict[str, xr.Variable] = field(default_factory=dict)
    datum: dict[str, Any] = field(default_factory=dict)
    marks: Marks = field(default_factory=dict)
    on_land: bool = False


def is_on_land(heights: Any) -> bool:
    """Whether some are so high that the geoid and the quasigeoid part by a millimetre."""
    return heights is not None and bool(((heights > 100) & (heights < HIGHEST_TERRAIN)).any())


class Request:
    """Quantities at a target, with errors or without, computed at once or lazily."""

    def __init__(self, quantity: Any, at: Any, errors: bool = False, chunks: Chunks = None) -> None:
        self.quantities, self.target = (
            quantities_named(quantity),
            Target(with_azimuths(at) if isinstance(at, xr.Dataset) else at),
        )
        self.target.require_inputs_of(self.quantities)
        self.target.chunks(chunks)  # a wrong value is refused before any work
        self.errors, self._chunks = bool(errors), chunks
        self.is_lazy = chunks is not None or self.target.is_lazy

    def result(
        self,
        runner: Runner,
        pieces: Sequence[tuple[TargetPatch, Ref]],
        restore: Ref,
        labels: Labels,
        more: Sequence[Output] = (),
    ) -> xr.Dataset:
        """The pieces blended, plus what `restore`, a function of functionals, gives."""
        outputs = []
        for quantity in self.quantities:
            outputs.append(Output.value(quantity, self.target, labels.datum))
            if quantity == GEOID and (
                labels.on_land or is_on_land(self.target.columns.get("height"))
            ):
                outputs[-1] = replace(outputs[-1], attrs=as_quasigeoid(outputs[-1].attrs))
            outputs[-1].attrs.update(mark_attrs(labels.marks))
            if self.errors:
                outputs.append(Output.error(quantity))
        outputs += more
        arrays = self.assembled(runner, outputs, pieces, restore)
        return labelled(self.target, outputs, arrays, labels.carriers, labels.attrs)

    def assembled(
        self,
        runner: Runner,
        outputs: Sequence[Output],
        pieces: Sequence[tuple[TargetPatch, Ref]],
        restore: Ref = None,
    ) -> dict[str, Any]:
        return assemble(runner, self.target, self._chunks, outputs, pieces, restore)

    def evaluated(
        self, function: Callable[[Functionals], Array], labels: Labels | None = None
    ) -> xr.Dataset:
        """The result for a field that is known, so that nothing has to be solved."""
        runner = runner_for(self.is_lazy)
        return self.result(runner, [], runner.share("field", function), labels or Labels())
