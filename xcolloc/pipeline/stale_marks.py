"""Whether values are still what their marks say.

xarray keeps or drops attributes in arithmetic whatever the values become. A field that is added
back by hand leaves its mark behind, and would be restored twice; residuals that have lost their
mark would have it removed twice. So the values themselves are asked. They may be any selection of a
variable's rows, edited in any other way, and none of that must be taken for a stale mark.
"""

import numpy as np

from xcolloc.data.conventions.reduction import Reduction, ReductionKind
from xcolloc.data.observed.observations import Source
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, cell_numbers, position_hash, rms

_SAMPLE_ROWS = 8
_TESTED_ROWS = 2_000
# Residuals hold only waves shorter than the reduction's. Over this many of its smallest features
# they cannot follow it by chance.
_FEWEST_CELLS = 12


def _keys(lon: Array, lat: Array) -> Array:
    return position_hash(np.nan_to_num(lon), np.nan_to_num(lat), seed=4)


def sample_residuals(lon: Array, lat: Array, residuals: Array, effect: Array) -> Array:
    """Pack a few rows into one array: their places' keys, their residuals, and the effect."""
    known = np.flatnonzero(np.isfinite(residuals))
    rows = known[rows_to_test(lon[known], lat[known])[:_SAMPLE_ROWS]]
    return np.concatenate([_keys(lon[rows], lat[rows]), residuals[rows], effect[rows]])


def rows_to_test(lon: Array, lat: Array) -> Array:
    """Choose the rows with the lowest keys, which include what is here of the stored sample."""
    return np.argsort(_keys(lon, lat), kind="stable")[:_TESTED_ROWS]


def require_true_mark(
    reduction: Reduction, source: Source, lon: Array, lat: Array, values: Array, effect: Array
) -> None:
    """Refuse marked residuals that contain the reduction, whose `effect` is at the same rows."""
    is_stale = _is_stale_by_sample(source, lon, lat, values)
    if is_stale is None:
        is_stale = _contains(reduction, source, lon, lat, values, effect)
    if is_stale:
        raise CollocError(_stale(reduction.kind, source, "which would be added twice"))


def require_no_stale_mark(
    kind: ReductionKind, source: Source, lon: Array, lat: Array, values: Array
) -> None:
    """Refuse marked residuals by the stored sample alone, where the reduction is not at hand."""
    if _is_stale_by_sample(source, lon, lat, values):
        raise CollocError(_stale(kind, source, "so the model would not suit them"))


def _stale(kind: ReductionKind, source: Source, consequence: str) -> str:
    return (
        f"{source.name!r} is marked as a residual, but its values contain the {kind.noun}, "
        f"{consequence}. If you added it back yourself, delete the mark: "
        f"del ds[{source.name!r}].attrs[{kind.mark!r}]. ds.colloc.restore does both."
    )


def require_no_lost_mark(
    reduction: Reduction, source: Source, lon: Array, lat: Array, values: Array, effect: Array
) -> None:
    """Refuse unmarked values that lack a reduction which their Dataset still describes."""
    if _contains(reduction, source, lon, lat, values - effect, -effect):
        kind = reduction.kind
        raise CollocError(
            f"The {kind.noun} seems to be removed from {source.name!r} already, and would be "
            "removed twice; arithmetic can drop the attribute that says so. Set it again: "
            f"ds[{source.name!r}].attrs[{kind.mark!r}] = {reduction.checksum!r}. If the values are "
            f"no residuals, drop the coordinate {kind.coordinate!r}."
        )


def _is_stale_by_sample(source: Source, lon: Array, lat: Array, values: Array) -> bool | None:
    """Test the mark on the stored sample; None if its rows are gone, or edited otherwise."""
    if source.residual_sample is None or np.size(source.residual_sample) % 3:
        return None
    keys, residuals, effects = np.reshape(source.residual_sample, (3, -1))
    rows, sampled = np.nonzero(_keys(lon, lat)[:, None] == keys)
    change, effect = values[rows] - residuals[sampled], effects[sampled]
    # Single precision, as in many files, is close enough.
    slack = 1e-6 * (np.abs(values[rows]) + np.abs(effect))
    if np.any(np.abs(change) <= slack):
        return False
    return True if np.any(np.abs(change - effect) <= slack) else None


def _contains(
    reduction: Reduction, source: Source, lon: Array, lat: Array, values: Array, effect: Array
) -> bool:
    """Tell whether the effect accounts for most of the values, beyond what chance would do."""
    known = np.isfinite(values + effect)
    if not known.any():
        return False
    values, rest = values[known], (values - effect)[known]
    if rms(values) > reduction.leftover(source.quantity) and rms(rest) < rms(values) / 4:
        return True
    cells = np.unique(cell_numbers(lon[known], lat[known], reduction.resolution))
    explains = rms(rest) < 0.7 * rms(values) and rest.std() < 0.7 * values.std()
    return bool(explains and len(cells) >= _FEWEST_CELLS and len(values) >= 3 * _FEWEST_CELLS)
