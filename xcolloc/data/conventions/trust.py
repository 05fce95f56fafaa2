"""What a user has vouched for, so that it is not held against the Earth."""

from collections.abc import Mapping
from typing import Any, Literal

# The attribute of an observed variable: its unit and sign were declared, or everything about it.
TRUSTED = "trusted"
Trust = Literal["unit", "all"]
OVERRULE = "If they are right as they are, declare them with trusted=True."


def trust_in(attrs: Mapping[Any, Any]) -> Trust | None:
    levels: tuple[Trust, ...] = ("unit", "all")
    return next((level for level in levels if str(attrs.get(TRUSTED)) == level), None)
