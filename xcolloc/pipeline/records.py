"""What a result remembers of the call that made it: the Python to repeat it, and its warnings."""

import functools
import inspect
from collections.abc import Iterable
from typing import Any

import xarray as xr

from xcolloc.covariance.model import Model
from xcolloc.errors import current_caller
from xcolloc.pipeline.parameters import Design, Parameter
from xcolloc.pipeline.slices import Arguments, Estimator
from xcolloc.reference.field import ReferenceField
from xcolloc.reference.storage import is_named, named_code
from xcolloc.support.folder_names import without_folders

CALL, SAME_AS, WARNINGS = "call", "same_as", "warnings"
# They do not change the values.
_LEFT_OUT = ("chunks", "progress")


def recorded(estimator: Estimator[Arguments], is_later_step: bool = False) -> Estimator[Arguments]:
    """Make an estimator note its call. A later step works on a result, and adds to its note."""
    signature = inspect.signature(estimator)

    @functools.wraps(estimator)
    def record(ds: xr.Dataset, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> xr.Dataset:
        result = estimator(ds, *args, **kwargs)
        _, *given = signature.bind(ds, *args, **kwargs).arguments.items()
        words = [
            f"{name}={code}"
            for name, value in given
            if name not in _LEFT_OUT
            and (code := _as_code(name, value)) != repr(signature.parameters[name].default)
        ]
        before = ds.attrs if is_later_step else {CALL: "ds"}
        step = f".colloc.{estimator.__name__}({', '.join(words)})"
        attrs = {CALL: f"{before[CALL]}{step}"} if CALL in before else {}
        if SAME_AS in before:
            attrs[SAME_AS] = f"{before[SAME_AS]}\nsame = same{step}"
        earlier = str(before.get(WARNINGS, "")).splitlines()
        return with_warnings(result.assign_attrs(attrs), [*earlier, *warnings_so_far()])

    return record


def warnings_so_far() -> list[str]:
    """List the warnings of the present call, as a result may store them."""
    return sorted(map(without_folders, current_caller().messages))


def with_warnings(result: xr.Dataset, messages: Iterable[str]) -> xr.Dataset:
    """Add to the warnings that a result records."""
    lines = [*str(result.attrs.get(WARNINGS, "")).splitlines(), *map(without_folders, messages)]
    return result.assign_attrs({WARNINGS: "\n".join(dict.fromkeys(lines))}) if lines else result


def _as_code(name: str, value: Any) -> str:
    """Spell an argument as Python. One that cannot be, such as a target, stands as its name."""
    if isinstance(value, Model):
        return "result.colloc.covariance"
    if isinstance(value, ReferenceField) and is_named(value):
        return named_code(value.name, value.max_degree, value.epoch)
    if isinstance(value, Parameter) and not isinstance(value, Design):
        return f"xc.{value!r}"
    if isinstance(value, list | tuple) and len(value) < 20:
        items = [_as_code(name, item) for item in value]
        return name if name in items else f"[{', '.join(items)}]" if items else "()"
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, str):
        return repr(without_folders(value))
    return repr(value) if isinstance(value, int | None) else name
