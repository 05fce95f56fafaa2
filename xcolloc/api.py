"""The public names. Everything else in the package is private."""

from xcolloc.accessor import CollocAccessor
from xcolloc.analysis.simulation import simulate
from xcolloc.auto.plan import Plan
from xcolloc.auto.steps import apply_step
from xcolloc.collocation.solution import Solution, open_solution
from xcolloc.covariance.layers import Layers
from xcolloc.covariance.model import CovarianceModel
from xcolloc.covariance.potential_models import DegreeVariances, Dirichlet, Kaula, Tscherning1970
from xcolloc.covariance.single_quantity import Gauss, Hirvonen, Markov
from xcolloc.covariance.tscherning_rapp import TscherningRapp
from xcolloc.data.conventions.noise import Noise
from xcolloc.data.results.target_builders import block_list, blocks, equal_area_blocks, grid, points
from xcolloc.errors import CollocError, CollocWarning
from xcolloc.estimators.adjustment.bases import AnomalyBlocks, Harmonics, PointMasses
from xcolloc.io.altimetry.track_files import open_tracks
from xcolloc.io.gravsoft import read_gravsoft
from xcolloc.io.grids.gmt import read_gmt_grid
from xcolloc.io.grids.reading import read_grid
from xcolloc.io.sample import open_sample
from xcolloc.io.tables.table import read_table
from xcolloc.pipeline.combine import combine
from xcolloc.pipeline.parameters import (
    ArcBias,
    ArcTilt,
    Bias,
    DatumShift,
    Design,
    HeightTrend,
    ReliefTrend,
)
from xcolloc.reference.field import ReferenceField
from xcolloc.terrain.model import Terrain
from xcolloc.tracks.orbit import Orbit

__all__ = [
    "AnomalyBlocks",
    "ArcBias",
    "ArcTilt",
    "Bias",
    "CollocAccessor",
    "CollocError",
    "CollocWarning",
    "CovarianceModel",
    "DatumShift",
    "DegreeVariances",
    "Design",
    "Dirichlet",
    "Gauss",
    "Harmonics",
    "HeightTrend",
    "Hirvonen",
    "Kaula",
    "Layers",
    "Markov",
    "Noise",
    "Orbit",
    "Plan",
    "PointMasses",
    "ReferenceField",
    "ReliefTrend",
    "Solution",
    "Terrain",
    "Tscherning1970",
    "TscherningRapp",
    "apply_step",
    "block_list",
    "blocks",
    "combine",
    "equal_area_blocks",
    "grid",
    "open_sample",
    "open_solution",
    "open_tracks",
    "points",
    "read_gmt_grid",
    "read_gravsoft",
    "read_grid",
    "read_table",
    "simulate",
]
