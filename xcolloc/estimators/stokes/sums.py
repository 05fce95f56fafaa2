"""Stokes' integral as a sum over cells, directly or by FFT along parallels, and its errors."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.linear_errors import LinearEstimates, not_negative
from xcolloc.covariance.model import CovarianceModel
from xcolloc.data.observed.grid import Grid
from xcolloc.data.observed.observations import Observations, groups_of
from xcolloc.estimators.stokes.kernel import StokesCells, StokesKernel
from xcolloc.geometry import Array, Sites, block_sides, wrap
from xcolloc.quantities import ANOMALY, GEOID, Functionals
from xcolloc.support.threads import batches, map_threads

_WEIGHTS_AT_ONCE = 3.5e7
_ROWS_AT_ONCE = 24


@dataclass(frozen=True, eq=False)
class DirectSum:
    """Stokes' integral, cell by cell. `observations` has a row for each, with 0 in the `holes`."""

    kernel: StokesKernel
    observations: Observations
    bounds: Array
    holes: Array

    @functools.cached_property
    def cells(self) -> StokesCells:
        return StokesCells.from_bounds(self.bounds)

    @property
    def layers(self) -> list[Array]:
        """The values, variances and holes, which are summed by w, w² and |w| for weights w."""
        return [self.observations.values, self.observations.noise**2, self.holes.astype(float)]

    @property
    def has_even_noise(self) -> bool:
        return bool(np.ptp(self.observations.noise) == 0)

    @staticmethod
    def _for_layer(weights: Array, layer: int) -> Array:
        return weights if layer == 0 else weights**2 if layer == 1 else np.abs(weights)

    def nodes(self, sites: Sites) -> list[tuple[Array, Sites, Array]]:
        """Return rows of the sites, points that stand for them, and the shares of those."""
        sizes = np.maximum(*block_sides(sites.boxes)) / self.kernel.resolution
        return sites.area_nodes_by_count(np.clip(np.ceil(sizes - 1e-6) + 1, 2, 8))

    def sums(self, sites: Sites, wanted: list[int]) -> Array:
        """Sum the wanted layers, with the shape (layer, site)."""
        out = np.empty((len(wanted), len(sites)))
        for rows, nodes, shares in self.nodes(sites):
            out[:, rows] = (self._at_points(nodes, wanted).reshape(-1, *shares.shape) * shares).sum(
                axis=2
            )
        return out

    def _at_points(self, sites: Sites, wanted: list[int]) -> Array:
        layers = self.layers

        def one_batch(rows: slice) -> Array:
            weights = self.kernel.weights(sites[rows], self.cells)
            return np.array([self._for_layer(weights, k) @ layers[k] for k in wanted])

        return np.hstack(map_threads(one_batch, batches(len(sites), 2e6 / len(self.bounds))))

    def weights(self, sites: Sites, holes_count: bool) -> Array:
        out = np.empty((len(sites), len(self.bounds)))

        def one_site(k: int) -> None:
            _, nodes, shares = self.nodes(sites[k : k + 1])[0]
            out[k] = shares[0] @ self.kernel.weights(nodes, self.cells)

        map_threads(one_site, range(len(sites)))
        if holes_count:
            out[:, self.holes] = 0.0
        return out

    def variances(self, model: CovarianceModel, sites: Sites, whole: bool) -> Array:
        """Compute error variances by (9-52).

        Unless `whole`, they leave out the holes, and any noise that is uneven.
        """
        parts = []
        for rows in batches(len(sites), _WEIGHTS_AT_ONCE / len(self.bounds)):
            weights = self.weights(sites[rows], whole)
            noise = (
                np.einsum("ij,ij,j->i", weights, weights, self.layers[1])
                if whole or self.has_even_noise
                else 0.0
            )
            wanted = Functionals.from_quantity(GEOID, sites[rows])
            parts.append(self._signal_variances(model, weights, wanted) + noise)
        return np.concatenate(parts)

    def _signal_variances(
        self, model: CovarianceModel, weights: Array, wanted: Functionals
    ) -> Array:
        exact = replace(self.observations, noise=0 * self.observations.noise)
        return LinearEstimates(model, exact, weights).errors(wanted) ** 2


@dataclass(frozen=True, eq=False)
class ParallelSum(DirectSum):
    """Stokes' integral on a grid that is even in longitude, as a convolution along parallels."""

    grid: Grid
    use_fft: bool

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.grid.lat), len(self.grid.lon)

    @property
    def _step(self) -> float:
        assert self.grid.lon.step is not None
        return 360 / self._shape[1] if self.grid.is_cyclic else self.grid.lon.step

    def _at_points(self, sites: Sites, wanted: list[int]) -> Array:
        centres, out = self.grid.lon.centres, np.empty((len(wanted), len(sites)))
        places = (wrap(sites.lon, centres.mean()) - centres[0]) / self._step
        columns = np.floor(places + 0.25 + 1e-3).astype(np.int64)
        shifts = np.round(places - columns, 7)
        direct = [np.zeros(0, dtype=int)]
        for rows in groups_of(np.unique(shifts, return_inverse=True)[1]):
            parallels = [
                rows[parallel]
                for parallel in groups_of(np.unique(sites.lat[rows], return_inverse=True)[1])
            ]
            cost = 4 * len(parallels) * (self._shape[1] + np.ptp(columns[rows]))
            if not self.use_fft or len(rows) * self._shape[1] < cost:
                direct.append(rows)
                continue
            self._convolve(out, wanted, sites, parallels, columns, float(shifts[rows[0]]))
        if len(rest := np.concatenate(direct)):
            out[:, rest] = super()._at_points(sites[rest], wanted)
        return out

    def _convolve(
        self,
        out: Array,
        wanted: list[int],
        sites: Sites,
        parallels: list[Array],
        columns: Array,
        shift: float,
    ) -> None:
        count, width = self._shape
        lat = self.grid.lat
        target_columns = columns[np.concatenate(parallels)]
        length = (
            width
            if self.grid.is_cyclic
            else scipy.fft.next_fast_len(width + int(np.ptp(target_columns)), real=True)
        )
        # The kernel for a target that lies `lags` columns east of a cell.
        lags = target_columns.max() - (target_columns.max() - np.arange(length)) % length
        # It is the same to the east and to the west.
        distances, mirrored = np.unique(np.abs(lags + shift), return_inverse=True)
        lon, distinct = (distances[:, None] + np.array([-0.5, 0.5])) * self._step, len(distances)
        cells = StokesCells.from_bounds(cell_bounds(lon, lat.edges))
        layers = self.layers
        spectra = [scipy.fft.rfft(layers[k].reshape(count, width), length) for k in wanted]

        def one_parallel(rows: Array) -> None:
            site = Sites.at(0.0, sites.lat[rows[0]])
            near = np.flatnonzero(
                np.abs(lat.centres - site.lat) <= self.kernel.cap + np.ptp(lat.edges, axis=1)
            )
            totals = np.zeros((len(wanted), length // 2 + 1), dtype=complex)
            for some in batches(len(near), 50_000 / length):
                first, stop = near[some.start], near[some.stop - 1] + 1
                weights = self.kernel.weights(site, cells[first * distinct : stop * distinct])
                weights = weights.reshape(-1, distinct).take(mirrored, axis=1)
                for total, k, spectrum in zip(totals, wanted, spectra, strict=True):
                    total += np.einsum(
                        "ij,ij->j",
                        scipy.fft.rfft(self._for_layer(weights, k)),
                        spectrum[first:stop],
                    )
            gain = GEOID.scale(sites[rows]) / GEOID.scale(site) if sites.height[rows].any() else 1.0
            sums = scipy.fft.irfft(totals, length)[:, columns[rows] % length]
            out[:, rows] = [
                layer * self._for_layer(np.asarray(gain), k)
                for layer, k in zip(sums, wanted, strict=True)
            ]

        map_threads(one_parallel, parallels)

    def _signal_variances(
        self, model: CovarianceModel, weights: Array, wanted: Functionals
    ) -> Array:
        """Compute (9-52) by frequency, in which the covariance of two parallels is diagonal.

        Block means are taken as means over caps of the cells' mean area, and all cells as lying at
        their mean height.
        """
        (count, width), sites = self._shape, self.observations.sites
        height = float(sites.height.mean())

        def cells(lon: Any, lat: Any) -> Expansion:
            at = Sites.at(lon, lat, height)
            if self.grid.is_block_mean:
                at = replace(
                    at, bounds=np.broadcast_to([0, side, -side / 2, side / 2], (len(at), 4))
                )
            return Expansion(model, Functionals.from_quantity(ANOMALY, at), as_caps=True)

        side = np.degrees(np.sqrt(self.cells.areas.mean()))
        cross = np.einsum(
            "ij,ij->i", Expansion(model, wanted).against(cells(sites.lon, sites.lat)), weights
        )
        length = width if self.grid.is_cyclic else 2 * scipy.fft.next_fast_len(width, real=True)
        lags = np.arange(length // 2 + 1)
        turned = np.empty((length // 2 + 1, count, 2 * len(weights)))
        for k, row in enumerate(weights):
            spectrum = scipy.fft.rfft(row.reshape(count, width), length).T
            turned[:, :, 2 * k], turned[:, :, 2 * k + 1] = spectrum.real, spectrum.imag
        repeats = np.where((lags == 0) | (2 * lags == length), 1.0, 2.0) / length

        def some_parallels(rows: slice) -> Array:
            lat = self.grid.lat.centres
            meridian = cells(0.0, lat[rows])
            others = cells(lags * self._step, lat[: rows.stop, None])
            block = meridian.against(others).reshape(len(meridian), rows.stop, -1)
            block[:, : rows.start] *= 2
            if length % 2:
                block = scipy.fft.rfft(np.concatenate([block, block[..., :0:-1]], axis=-1)).real
            else:
                block = scipy.fft.dct(block, type=1, overwrite_x=True)
            products = np.ascontiguousarray(block.transpose(2, 0, 1)) @ turned[:, : rows.stop]
            return np.asarray(np.einsum("k,kir,kir->r", repeats, products, turned[:, rows]))

        of_estimates = (
            np.sum(map_threads(some_parallels, batches(count, _ROWS_AT_ONCE)[::-1]), axis=0)
            .reshape(-1, 2)
            .sum(axis=1)
        )
        prior = Expansion(model, wanted).variances()
        return not_negative(prior - 2 * cross + of_estimates, prior + of_estimates)


def cell_bounds(lon_edges: Array, lat_edges: Array) -> Array:
    """List the west, east, south and north of a grid's cells, row by row."""
    lat_edges = np.clip(lat_edges, -90, 90)
    return np.hstack(
        [np.tile(lon_edges, (len(lat_edges), 1)), np.repeat(lat_edges, len(lon_edges), axis=0)]
    )
