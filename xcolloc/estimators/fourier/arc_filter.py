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
from xcolloc.data.observed.observations import Observations, groups_of
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Sites, block_sides, lon_lat, normalised, separation
from xcolloc.quantities import GEOID, Functionals, Quantity
from xcolloc.support import lapack
from xcolloc.tracks.along_track import ordered_arcs, typical_step

# In median steps: shorter gaps are bridged, and longer ones end a segment.
_BRIDGED = 4.5
_UNEVEN = 0.15
FEWEST_SAMPLES = 8

_FLOOR = 1e-9
# This many neighbouring samples share one window of exact weights.
_SHARED = 24


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch of an arc as an evenly spaced series, which is what a filter needs.

    `resampling` turns the samples `rows` into values at the `nodes`, `spacing` degrees apart.
    """

    rows: Array
    nodes: Array
    spacing: float
    resampling: sparse.csr_array

    def extended(self, count: int) -> Array:
        """Return the nodes, and `count` more at each end along the great circle that it follows."""
        angles = np.radians(self.spacing) * np.arange(1, count + 1)[:, None]
        ends = []
        for nodes in self.nodes, self.nodes[::-1]:
            back = nodes[min(len(nodes) - 1, 5)] - nodes[0]
            outward = -normalised(back - (back @ nodes[0]) * nodes[0])
            ends.append(np.cos(angles) * nodes[0] + np.sin(angles) * outward)
        return np.vstack([ends[0][::-1], self.nodes, ends[1]])


def _interpolation(wanted: Array, known: Array) -> sparse.csr_array:
    """Build the matrix that interpolates linearly from the rising places `known` to `wanted`."""
    lower = np.clip(np.searchsorted(known, wanted, side="right") - 1, 0, len(known) - 2)
    steps = known[lower + 1] - known[lower]
    share = np.clip((wanted - known[lower]) / np.where(steps > 0, steps, 1.0), 0, 1)
    pointers = 2 * np.arange(len(wanted) + 1)
    entries = (
        np.column_stack([1 - share, share]).ravel(),
        np.column_stack([lower, lower + 1]).ravel(),
        pointers,
    )
    return sparse.csr_array(entries, shape=(len(wanted), len(known)))


def segments_of(observations: Observations) -> tuple[list[Segment], dict[str, int]]:
    """Cut the arcs into segments. Return them, and counts of what had to be done."""
    counts = dict.fromkeys(
        ("segments_used", "segments_too_short", "segments_resampled", "gaps_bridged", "gaps_split"),
        0,
    )
    segments, vectors = [], observations.sites.vectors
    for arc in ordered_arcs(observations, "The Fourier method"):
        steps = separation(vectors[arc[1:]], vectors[arc[:-1]])
        typical = typical_step(steps)
        cuts = np.flatnonzero(steps > _BRIDGED * typical) + 1
        counts["gaps_split"] += len(cuts)
        for first, stop in zip(np.append(0, cuts), np.append(cuts, len(arc)), strict=True):
            ratios = steps[first : stop - 1] / typical
            if stop - first < FEWEST_SAMPLES or ratios.sum() < FEWEST_SAMPLES / 2:
                counts["segments_too_short"] += 1
                continue
            # Samples that are nearly even are kept as nodes, since interpolation would smooth them.
            is_even = np.all((np.abs(ratios - np.round(ratios)) < _UNEVEN) & (ratios > 0.5))
            slots = np.round(ratios) if is_even else ratios * round(ratios.sum()) / ratios.sum()
            places, rows = np.append(0, np.cumsum(slots)), arc[first:stop]
            resampling = _interpolation(np.arange(round(places[-1]) + 1.0), places)
            spacing = ratios.sum() * typical / places[-1]
            segments.append(
                Segment(rows, normalised(resampling @ vectors[rows]), spacing, resampling)
            )
            counts["segments_resampled"] += int(not is_even)
            counts["gaps_bridged"] += int(np.sum(ratios > 1.5))
    return segments, counts | {"segments_used": len(segments)}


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
