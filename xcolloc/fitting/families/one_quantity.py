"""The models of one quantity, which have a variance and a distance."""

from dataclasses import dataclass
from typing import Any

from xcolloc.covariance.model import Model
from xcolloc.fitting.families.base import ANY_VARIANCE, VARIANCE, Family, Unknown, Values

_DISTANCE = Unknown(4e4, 5.0, 1.0, 1e7, (1e3, 5e3, 2e4, 1e5, 5e5))


@dataclass(frozen=True, eq=False)
class OneQuantity(Family):
    """The models of the class `kind`, whose other arguments are `fixed`."""

    kind: Any
    fixed: dict[str, Any]
    variance: Unknown = ANY_VARIANCE
    distance: Unknown = _DISTANCE

    @property
    def unknowns(self) -> dict[str, Unknown]:
        return {VARIANCE: self.variance, "distance": self.distance}

    def model(self, values: Values) -> Model:
        model: Model = self.kind(values[VARIANCE], values["distance"], **self.fixed)
        return model

    def on_a_bound(self, values: Values) -> str | None:
        if self.distance.is_lowest(values["distance"]):
            return "shorter waves"
        return "longer waves" if self.distance.is_highest(values["distance"]) else None
