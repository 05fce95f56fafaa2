"""What other folders may ask of a reference field, beyond its public methods."""

from xcolloc.data.conventions.reduction import Reduction
from xcolloc.data.observed.datum import Datum
from xcolloc.geometry import Array
from xcolloc.reference.field import ReferenceField


def field_reduction(field: ReferenceField) -> Reduction:
    """Its effect on any functionals, with its checksum and description."""
    return field._reduction


def field_datum(field: ReferenceField) -> Datum:
    """The ellipsoid and tide system of its geoid."""
    return field._datum


def field_coefficients(field: ReferenceField) -> tuple[Array, Array]:
    """For storing: its packed complex coefficients, and their error variances by degree."""
    return field._harmonics.packed, field._error_variances
