"""The Earth's gravity field by least-squares collocation, on xarray and dask.

Importing the package registers ``ds.colloc``. Everything else loads when it is first used, since
numba, SciPy and dask together take a second to import.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

import xarray as xr

from xcolloc.version import VERSION

__version__ = VERSION

if TYPE_CHECKING:
    from xcolloc.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # `from xcolloc import some_module` asks here first, also while the API is being imported.
    if (name.startswith("_") and name != "__all__") or importlib.util.find_spec(
        f"{__name__}.{name}"
    ):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    api = importlib.import_module("xcolloc.api")
    if name != "__all__" and name not in api.__all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]


class _LazyAccessor:
    """The descriptor of ``Dataset.colloc``, which imports the accessor on first use."""

    def __get__(self, ds: xr.Dataset | None, owner: type) -> Any:
        from xcolloc.accessor import CollocAccessor

        return CollocAccessor if ds is None else CollocAccessor(ds)


class _NotForDataArrays:
    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"colloc.{name} needs a Dataset, which has room for the noise and the model. Use "
            "array.to_dataset().colloc."
        )

    def __repr__(self) -> str:
        return "<colloc needs a Dataset: use array.to_dataset().colloc>"


xr.DataArray.colloc = _NotForDataArrays()  # type: ignore[attr-defined]
xr.Dataset.colloc = _LazyAccessor()  # type: ignore[attr-defined]
