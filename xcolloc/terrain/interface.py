"""What other folders may ask of a terrain model, beyond its public methods."""

from xcolloc.data.conventions.reduction import Reduction
from xcolloc.geometry import Array, Sites
from xcolloc.terrain.ground import Ground
from xcolloc.terrain.model import Terrain


def terrain_reduction(terrain: Terrain, field_resolution: float | None) -> Reduction:
    """The residual terrain beside a reference field of that resolution in degrees, or none."""
    return terrain._reduction(field_resolution)


def surface_heights(terrain: Terrain, sites: Sites) -> Array:
    """Of the ground or the water; NaN outside the model."""
    return terrain._heights(sites)


def ground_under(terrain: Terrain, sites: Sites) -> Ground:
    """The height of the rock, and how sure that is."""
    return Ground.under(terrain._grids, sites)


def has_own_smooth_surface(terrain: Terrain) -> bool:
    """Whether the user chose one, which then does not follow the reference field."""
    return terrain._smooth is not None


def finest_cell_size(terrain: Terrain) -> float:
    """In metres."""
    return terrain._grids[0].cell_size
