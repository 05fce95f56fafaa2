"""A few rows in one system, unstacked, but with the weights and the strength that tiles get."""

from dataclasses import replace

import numpy as np

from xcolloc.collocation.system import GivenCovariances, System
from xcolloc.collocation.tiler import cube
from xcolloc.collocation.tiler.bands import BandedRows, Bands
from xcolloc.collocation.tiler.resolution import Resolution, whole_variance
from xcolloc.collocation.tiler.stacking import Stacking
from xcolloc.collocation.tiler.strength import StrengthMap
from xcolloc.collocation.tiler.unknowns import Unknowns
from xcolloc.collocation.tiler.varying_trend import WithVaryingTrend
from xcolloc.collocation.tiler.weighing import weighed
from xcolloc.covariance.means import LEAST_MISMATCH
from xcolloc.covariance.model import Model
from xcolloc.covariance.noise import add_noise
from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import Array
from xcolloc.pipeline.parameters import Parameters, is_height_trend
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import Functionals


class Trial:
    """`is_set_aside` marks the rows that count as blunders, whether or not the run is robust."""

    def __init__(
        self, model: Model, rows: Observations, parameters: Parameters, settings: Settings
    ) -> None:
        self._parameters = parameters.for_tiles()
        unknowns = Unknowns(self._parameters, Parameters(), _with_offsets(rows), settings.alpha)
        stacking = Stacking(Resolution(model, ()), unknowns, robust=True)
        stack = stacking.row_by_row(rows, cube.keys_of(rows.sites.vectors))
        bands = Bands.of(model) if settings.local_scale else Bands(model)
        weights = weighed(stack, bands, Parameters(), True, StrengthMap.empty(bands.widths))
        self.excess = weights.stack.column("excess")
        self.is_set_aside = self.excess > settings.alpha * rows.noise**2
        self._excess = self.excess * settings.robust

        noise = np.diag(
            self._excess + LEAST_MISMATCH * whole_variance(model, rows.functionals.codes)
        )
        add_noise(noise, _without_offsets(rows, unknowns.with_offsets), settings.alpha)
        self.design = design = stack.entries.design
        given: GivenCovariances = BandedRows(bands, weights.strength, rows.functionals, noise, True)
        if trends := [k for k, name in enumerate(design.names) if is_height_trend(name)]:
            given = WithVaryingTrend(
                given,
                rows.sites.vectors,
                design.matrix.toarray()[:, trends],
                lambda wanted: self._parameters.trend(wanted, design.names)[:, trends],
            )
        self._system = System(model, rows, lambda _: design, strict=False, given=given)
        self.is_bias = ~np.isin(design.names, self._parameters.in_results(design.names))

    def left_out(self, blocks: Array) -> tuple[Array, Array]:
        """Each row less its prediction without its block; and the error that is stated for that."""
        misses, errors = self._system.left_out(blocks)
        least = self._system.observations.noise**2 + 1e-12 * errors**2
        return misses, np.sqrt(np.maximum(errors**2 - self._excess, least))

    def predict(self, wanted: Functionals) -> tuple[Array, Array]:
        """On the level of the largest group, so that the errors leave out the doubt of that."""
        trend, design = self._parameters.trend(wanted, self.design.names), self.design
        is_alike = np.isin(self._system.observations.functionals.codes, wanted.codes)
        counts = (design.matrix.toarray()[is_alike] == 1).sum(axis=0) * self.is_bias
        if counts.any():
            trend[:, np.lexsort([design.sigmas, counts])[-1]] = 1.0
        values, errors = self._system.predict(wanted, trend)
        assert errors is not None
        return values, errors


def _with_offsets(rows: Observations) -> tuple[int, ...]:
    return tuple(
        number
        for number, source in enumerate(rows.sources)
        if source.shared_noise and source.shared_noise.offset
        if not source.shared_noise_is_of_heights
    )


def _without_offsets(rows: Observations, numbers: tuple[int, ...]) -> Observations:
    sources = tuple(
        replace(source, shared_noise=replace(source.shared_noise, offset=0.0))
        if source.shared_noise and number in numbers
        else source
        for number, source in enumerate(rows.sources)
    )
    return replace(rows, sources=sources)
