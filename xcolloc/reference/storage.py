"""A reference field made again, from what a result, a plan or a solution stores of it."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from xcolloc.geometry import LAST_LONG_DEGREE, Array
from xcolloc.reference.catalogue import BUILTIN_FIELDS, PUBLISHED, REBUILT
from xcolloc.reference.field import ReferenceField, with_short_waves
from xcolloc.reference.rebuilt import LAST_DEGREE
from xcolloc.reference.transforms import SurfaceHarmonics


def field_as_marked(field: ReferenceField, checksums: Collection[str]) -> ReferenceField:
    """Return the field as the release that marked the residuals made it.

    Releases cut high degrees spherically, and 0.3 took a model with the seasons of its default
    epoch. Residuals of either must still be restored.
    """
    epoch = PUBLISHED[field.name].epoch if field._is_published and field.epoch is None else None
    if epoch is not None and checksums and field.checksum not in checksums:
        dated = ReferenceField.named(field.name, field.max_degree, epoch=epoch)
        return dated if dated.checksum in checksums else field
    if field._cut is None or not checksums or field.checksum in checksums:
        return field
    released = field._cut_spherically(field._cut)
    return released if released.checksum in checksums else field


def field_coefficients(field: ReferenceField) -> tuple[Array, Array]:
    """Return the packed coefficients and error variances to store, less the package's own."""
    if field._is_rebuilt:
        field = field._cut_spherically(LAST_LONG_DEGREE)
    return field._harmonics.packed, field._error_variances


def stored_field(about: Mapping[str, Any], packed: Array, error_variances: Array) -> ReferenceField:
    """Make a field again from its description and from `field_coefficients`."""
    degree, stored = about["max_degree"], (math.isqrt(8 * len(packed) + 1) - 3) // 2
    is_rebuilt = about["name"] == REBUILT and stored == LAST_LONG_DEGREE <= degree
    field = ReferenceField(
        about["name"],
        about["gm"],
        about["radius"],
        about["ellipsoid"],
        None if about["tide_system"] == "unknown" else about["tide_system"],
        bool(about["zero_degree"]),
        about.get("epoch"),
        SurfaceHarmonics(packed, stored),
        error_variances,
        about.get("w0"),
        _cut=degree if stored > degree else None,
    )
    return with_short_waves(field, degree) if is_rebuilt else field


def named_like(about: Mapping[str, Any]) -> ReferenceField | None:
    """Return the field of that description's name and degree with its usual settings, if any.

    A user's own file may have the name of a published model, and is no reason for a download.
    """
    name, degree = about["name"], about["max_degree"]
    if name in PUBLISHED and about.get("published"):
        return ReferenceField.named(name, degree, epoch=about.get("epoch"))
    last = dict.fromkeys(BUILTIN_FIELDS, LAST_LONG_DEGREE) | {REBUILT: LAST_DEGREE}
    return ReferenceField.named(name, degree) if degree <= last.get(name, -1) else None


def is_named(field: ReferenceField) -> bool:
    """Tell whether `named_like` gives the field again."""
    return field._is_published or field == named_like(field._description)


def named_code(name: str, max_degree: int, epoch: float | None) -> str:
    if name in BUILTIN_FIELDS:
        return f"xc.ReferenceField.builtin({max_degree!r}, name={name!r})"
    when = "" if epoch is None else f", epoch={epoch!r}"
    return f"xc.ReferenceField.named({name!r}, {max_degree!r}{when})"
