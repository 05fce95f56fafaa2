"""The arguments of `estimate`, checked, and none of them dropped in silence."""

from dataclasses import dataclass
from typing import Any, Literal

import xarray as xr

from xcolloc.analysis.gravity_reduction import common_density
from xcolloc.covariance.model import Model
from xcolloc.data.conventions.variables import BOUGUER, gravity_variables, observed, unreduced
from xcolloc.errors import CollocError, finite, positive, warn
from xcolloc.quantities import ANOMALY, Quantity, quantities_named, quantity_named
from xcolloc.reference.dynamic_topography import DynamicTopography
from xcolloc.reference.field import ReferenceField
from xcolloc.terrain.model import CRUST_DENSITY, Terrain, checked_terrain

Reference = ReferenceField | Literal["auto"] | None


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments that the user gave to `estimate`.

    For a Bouguer map, `quantities` are the gravity anomaly and any gradients, and `has_bouguer`
    is whether the observations hold such anomalies already.
    """

    quantities: tuple[Quantity, ...]
    wants_bouguer: bool
    has_bouguer: bool
    reference: Reference
    terrain: Terrain | None
    dynamic_topography: DynamicTopography | None
    covariance: Model | None
    spacing: float | None
    height: float | None
    density: float
    check: bool

    @classmethod
    def from_arguments(cls, ds: xr.Dataset, arguments: dict[str, Any]) -> "Options":
        quantity, reference = arguments["quantity"], _checked_reference(arguments["reference"])
        terrain, spacing = checked_terrain(arguments["terrain"]), arguments["spacing"]
        if arguments["at"] is not None and spacing is not None:
            raise CollocError(
                "spacing is that of the default grid. Give at= or spacing=, not both."
            )
        sea_level = arguments["dynamic_topography"]
        quantities, wants_bouguer = _wanted(ds, quantity)
        has_bouguer = wants_bouguer and bool(unreduced(ds, BOUGUER))
        if has_bouguer:
            _warn_of_unused_reductions(reference, terrain)
            reference, terrain = None, None
        return cls(
            quantities,
            wants_bouguer,
            has_bouguer,
            reference,
            terrain,
            None if sea_level is None else DynamicTopography.from_argument(sea_level),
            arguments["covariance"],
            None if spacing is None else positive("spacing", spacing),
            None if arguments["height"] is None else finite("height", arguments["height"]),
            _density(arguments["density"], terrain, is_used=wants_bouguer and not has_bouguer),
            bool(arguments["check"]),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(quantity.name for quantity in self.quantities)

    @property
    def gradients(self) -> tuple[str, ...]:
        return tuple(quantity.name for quantity in self.quantities if quantity.is_gradient)


def _wanted(ds: xr.Dataset, quantity: Any) -> tuple[tuple[Quantity, ...], bool]:
    """Return the quantities, and whether they are those of a Bouguer map."""
    names = list(quantity) if isinstance(quantity, list | tuple) else [quantity]
    quantities = quantities_named([ANOMALY.name if name == BOUGUER else name for name in names])
    are_of_a_map = all(name == BOUGUER or quantity_named(name).is_gradient for name in names)
    if BOUGUER in names and not are_of_a_map:
        raise CollocError(
            f"Ask for {BOUGUER!r} alone or with its gradients, and for the other quantities in "
            "another call."
        )
    has_no_other = unreduced(ds, BOUGUER) and not (observed(ds) or gravity_variables(ds))
    return quantities, are_of_a_map and bool(BOUGUER in names or has_no_other)


def _checked_reference(reference: Any) -> Reference:
    if reference is None or isinstance(reference, ReferenceField):
        return reference
    if isinstance(reference, str) and reference == "auto":
        return "auto"
    hint = " Pass a terrain as terrain=." if isinstance(reference, Terrain) else ""
    raise CollocError(
        f'reference is {reference!r}; give an xc.ReferenceField, None or "auto".{hint}'
    )


def _warn_of_unused_reductions(reference: Reference, terrain: Terrain | None) -> None:
    given = {"reference field": isinstance(reference, ReferenceField), "terrain model": terrain}
    for noun in filter(given.get, given):
        warn(
            f"The {noun} is not used, since the observations are Bouguer anomalies already. Leave "
            "it out, or drop that variable to have them made again from gravity."
        )


def _density(given: Any, terrain: Terrain | None, is_used: bool) -> float:
    density = common_density(given, terrain)
    if terrain is None and density != CRUST_DENSITY and not is_used:
        warn(
            f"The density of {density:g} kg/m³ is not used, since there is no terrain model and no "
            "Bouguer anomaly is made from gravity. Leave it out."
        )
    return density
