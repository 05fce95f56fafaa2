"""The filter for one arc (Sjöberg 1978, sections 2 to 5).

The spectral weights are the paper's. Their lag window blurs the longest waves, which costs 10% of
the gravity signal with a degree-20 reference field and everything with none. The exact weights
solve the same Wiener–Hopf equations (2.4) over the same lags, without the transform.

The sample spacing Δt cancels between (3.5), (3.8) and (3.1), so weights here have none.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import sparse

from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.covariance.model import Model
from xcolloc.data.observed.observations import groups_of
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Sites, block_sides, lon_lat
from xcolloc.quantities import GEOID, Functionals, Quantity
from xcolloc.support import lapack
from xcolloc.tracks.segments import Segment

_FLOOR = 1e-9
# This many neighbouring samples share one window of exact weights.
_SHARED = 24


def spectra(covariances: Array) -> Array:
    """Transform rows with the lags −m to m by (3.5). The Hann window is the smoothing (3.6)."""
    m = covariances.shape[-1] // 2
    windowed = covariances * (1 + np.cos(np.pi * np.arange(-m, m + 1) / m)) / 2
    return np.fft.rfft(np.roll(windowed[..., :-1], -m, axis=-1))


def weight_function(system_function: Array) -> Array:
    """Transform back by (3.8) and (3.9), to the lags −m − 1 to m + 1, with h0 once and whole."""
    m = system_function.shape[-1] - 1
    raw = np.zeros((*system_function.shape[:-1], 2 * m + 3))
    raw[..., 1:-2] = np.roll(np.fft.irfft(system_function), m, axis=-1)
    # The lags −m and m are one term of the transform.
    raw[..., 1] = raw[..., -2] = raw[..., 1] / 2
    return np.asarray(raw / 2 + (np.roll(raw, 1, axis=-1) + np.roll(raw, -1, axis=-1)) / 4)


@dataclass(frozen=True, eq=False)
class ArcFilter:
    model: Model
    segment: Segment
    noise: sparse.csr_array  # the covariance of the segment's samples
    lags: int
    is_spectral: bool

    def apply(self, quantity: Quantity, sites: Sites, priors: Array) -> tuple[Array, Array]:
        """Compute each site's weights on the segment's samples, and the variance of its error.

        Covariances are those of the true geometry, of which (4.1) is the planar form. A block is
        the mean over points inside it, as in (4.2) but with more than three. The error is (2.3),
        whose spectral form far from the ends is (5.1), or (5.5) for a block.
        """
        points, means = self._points(sites)
        count, m = len(self.segment.nodes), self._half_length
        feet = np.argmax(points.vectors @ self.segment.nodes.T, axis=1)
        length = min(2 * m + 1 + _SHARED, count)
        starts = np.clip((feet - m) // _SHARED * _SHARED, 0, count - length)
        span = slice(max(int(starts.min()) - 1, 0), min(int(starts.max()) + length + 1, count))
        wanted = Expansion(self.model, Functionals.from_quantity(quantity, points))
        nodes = self._expansion(self.segment.nodes[span])
        cross, among = wanted.against(nodes), nodes.symmetric()
        resampling = self.segment.resampling[span]
        noise = (resampling @ self.noise @ resampling.T).tocoo()
        among[noise.row, noise.col] += noise.data
        if self.is_spectral:
            weights = means @ self._spectral_weights(wanted, feet)[:, span]
        else:
            weights = np.zeros((len(sites), len(among)))
            for rows in groups_of(starts):
                window = slice(starts[rows[0]] - span.start, starts[rows[0]] - span.start + length)
                factor, sums = among[window, window].copy(), means[:, rows] @ cross[rows, window]
                factor.reshape(-1)[:: length + 1] *= 1 + _FLOOR
                if lapack.cholesky(factor):
                    raise CollocError(
                        "An arc is too dense for so little noise. Declare a larger noise."
                    )
                weights[:, window] += lapack.solve_rows(
                    factor, lapack.solve_rows(factor, sums), transposed=True
                )
        cross = means @ cross
        variances = priors + np.einsum("ij,ij->i", weights @ among - 2 * cross, weights)
        return weights @ resampling, np.maximum(variances, _FLOOR * priors)

    @property
    def _half_length(self) -> int:
        return min(self.lags, int(80 / self.segment.spacing))

    def _expansion(self, vectors: Array) -> Expansion:
        return Expansion(self.model, Functionals.from_quantity(GEOID, Sites.at(*lon_lat(vectors))))

    def _points(self, sites: Sites) -> tuple[Sites, Array]:
        """Return points that stand for the sites, and the matrix that averages them."""
        sizes = np.maximum(*block_sides(sites.boxes)) / self.segment.spacing
        parts = sites.area_nodes_by_count(np.clip(np.ceil(2 + sizes / 4), 3, 16))
        owners = np.concatenate([np.repeat(rows, shares.shape[1]) for rows, _, shares in parts])
        shares = np.concatenate([part[2].ravel() for part in parts])
        means = np.zeros((len(sites), len(owners)))
        means[owners, np.arange(len(owners))] = shares
        return Sites.join([part[1] for part in parts]), means

    def _spectral_weights(self, wanted: Expansion, feet: Array) -> Array:
        """Compute the weights by the spectra, (3.4) to (3.9).

        Beyond an end of the segment zeros would be a step that the filter amplifies, so the series
        is continued there by its own least-squares prediction.
        """
        m, count = self._half_length, len(self.segment.nodes)
        nodes, noise = self.segment.extended(m + 1), np.mean(self.noise.diagonal())
        covariances = self.model.function(GEOID.name, self.segment.spacing * np.arange(2 * m + 2))
        covariances[0] += noise + _FLOOR * covariances[0]
        spectrum = spectra(covariances[np.abs(np.arange(-m, m + 1))]).real
        spectrum = np.maximum(spectrum, max(noise, _FLOOR * spectrum.max()))
        cross = wanted.against(self._expansion(nodes[feet.min() : feet.max() + 2 * m + 3]))
        window = feet[:, None] + np.arange(2 * m + 3)
        system_function = (
            spectra(np.take_along_axis(cross, window[:, 1:-1] - feet.min(), 1)) / spectrum
        )
        padded = np.zeros((len(feet), len(nodes)))
        np.put_along_axis(padded, window, weight_function(system_function), 1)
        known = min(count, m + 1)
        beyond = covariances[np.arange(1, m + 2)[:, None] + np.arange(known)]
        continuation = np.linalg.solve(scipy.linalg.toeplitz(covariances[:known]), beyond.T).T
        weights = padded[:, m + 1 : m + 1 + count].copy()
        weights[:, :known] += padded[:, m::-1] @ continuation
        weights[:, : -known - 1 : -1] += padded[:, m + 1 + count :] @ continuation
        return weights
