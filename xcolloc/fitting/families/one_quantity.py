"""The models of one quantity, which have a variance and a distance."""

from dataclasses import dataclass
from typing import Any

from xcolloc.covariance.model import Model
from xcolloc.fitting.families.base import ANY_VARIANCE, VARIANCE, Family, Unknown, Values

_DISTANCE = Unknown(4e4, 5.0, 1.0, 1e7, (1e3, 5e3, 2e4, 1e5, 5e5))


@dataclass(frozen=True, eq=False)
class OneQuantity(Family):
    """`fixed` are the other arguments of the class `kind`."""

    kind: Any
    fixed: dict[str, Any]

    @property
    def unknowns(self) -> dict[str, Unknown]:
        return {VARIANCE: ANY_VARIANCE, "distance": _DISTANCE}

    def model(self, values: Values) -> Model:
        model: Model = self.kind(values[VARIANCE], values["distance"], **self.fixed)
        return model

    def on_a_bound(self, values: Values) -> str | None:
        if _DISTANCE.is_lowest(values["distance"]):
            return "shorter waves"
        return "longer waves" if _DISTANCE.is_highest(values["distance"]) else None
