"""The weights of the inverse Stokes formula: ring means, and a spline over distance."""

import numpy as np

from xcolloc.geometry import Array
from xcolloc.support.compiled import compiled, compiled_helper

# Gauss's rule on [0, 1], made here since compiled code may use nothing from another file.
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(10)) + np.array([[1], [0]])) / 2
# Sectors start a little off north, so that the rows and columns of a grid lie on no boundary.
SECTOR_START = 1e-3
_BALANCED_RINGS = 8
# A feature with less variance than this in a ring, of ½ for an even one, is not fitted.
_POORLY_SEEN = 0.04


@compiled_helper
def _shares_of_sectors(trust: Array) -> Array:
    """Return factors by ring and sector that give each sector with data the same weight."""
    shares = np.zeros(trust.shape)
    for ring in range(len(trust)):
        sectors = np.sum(trust[ring] > 0)
        for sector in range(4):
            if trust[ring, sector] > 0:
                shares[ring, sector] = 1 / (sectors * trust[ring, sector])
    return shares


@compiled
def add_ring_weights(
    out: Array,
    share: float,
    frame: Array,
    data: Array,
    trust: Array,
    width: float,
    inner: float,
    outer: float,
    stable: bool,
) -> None:
    """Add `share` times the weights that give Δg · R / G at one point. Angles are radians.

    `frame` has the point's vertical and two horizontals as rows. Ring 0 is the inner cap. Within a
    sector, the heights count by their `trust`.
    """
    count, skipped = int(np.ceil(outer / width - 1e-9)) + 1, int(inner / width + 1e-9)
    cells, distances = np.full(len(data), -1), np.empty(len(data))
    sums = np.zeros((3, count, 4))
    limit = (2 * np.sin(outer / 2)) ** 2 * (1 + 1e-9)
    nearest = -1
    for j in range(len(data)):
        dx, dy, dz = data[j, 0] - frame[0, 0], data[j, 1] - frame[0, 1], data[j, 2] - frame[0, 2]
        squared = dx * dx + dy * dy + dz * dz
        if squared > limit:
            continue
        psi = distances[j] = 2 * np.arcsin(min(np.sqrt(squared) / 2, 1.0))
        ring, sector = 0, 0
        if psi > inner * (1 + 1e-7):
            ring = min(max(int(psi / width - 1e-7), skipped) + 1, count - 1)
            ahead = dx * frame[1, 0] + dy * frame[1, 1] + dz * frame[1, 2] > 0
            sector = 2 * ahead + (dx * frame[2, 0] + dy * frame[2, 1] + dz * frame[2, 2] > 0)
        cells[j] = 4 * ring + sector
        sums[0, ring, sector] += trust[j]
        sums[1, ring, sector] += trust[j] * psi
        sums[2, ring, sector] += trust[j] * psi * psi
        if nearest < 0 or psi < distances[nearest]:
            nearest = j
    if nearest < 0:
        return
    if not stable and sums[0, 0, 0] == 0:
        # The paper needs a height at the point itself.
        sums[0, cells[nearest] // 4, cells[nearest] % 4] -= trust[nearest]
        sums[0, 0, 0], cells[nearest] = trust[nearest], 0
    sector_shares = _shares_of_sectors(sums[0])
    rings = np.flatnonzero(sector_shares.sum(axis=1) > 0)
    knots = (sector_shares * sums[1]).sum(axis=1)[rings]
    spreads = (sector_shares * sums[2]).sum(axis=1)[rings] - knots**2
    if not stable:
        knots, spreads = np.maximum(rings - 0.5, 0.0) * width, 0 * spreads
    last = min(max(rings[-1] * width, inner, knots[-1]), outer)
    weights = _spline_weights(
        knots / width, spreads / width**2, width, 0.0 if stable else inner, last, stable
    )
    of_ring, flat = np.zeros(count), sector_shares.ravel()
    of_ring[rings] = share * weights
    for j in range(len(data)):
        if cells[j] >= 0:
            out[j] += of_ring[cells[j] // 4] * flat[cells[j]] * trust[j]
    if stable:
        near = np.flatnonzero((cells >= 0) & (cells < 4 * _BALANCED_RINGS))
        offsets = (
            np.ascontiguousarray(data[near] - frame[0]) @ np.ascontiguousarray(frame[1:].T) / width
        )
        is_whole = (sector_shares > 0).sum(axis=1) == 4
        out[near] += _balance(
            offsets, cells[near] // 4, flat[cells[near]] * trust[near], of_ring, is_whole
        )


@compiled_helper
def _balance(offsets: Array, rings: Array, shares: Array, of_ring: Array, is_whole: Array) -> Array:
    """Compute changes of the weights that keep the geoid's slope and saddle out of the ring means.

    Both average to zero around a whole ring, but not over a few uneven samples, and near the point
    the kernel amplifies what is left. They are fitted in the ring itself, or in the next whole one.
    """
    count = min(_BALANCED_RINGS, len(of_ring))
    x, y = offsets[:, 0], offsets[:, 1]
    features = np.stack((x, y, x * x - y * y, 2 * x * y, x * x + y * y), axis=1)
    means, scatter = np.zeros((count, 5)), np.zeros((count, 5, 5))
    for j in range(len(rings)):
        for a in range(5):
            means[rings[j], a] += shares[j] * features[j, a]
            for b in range(5):
                scatter[rings[j], a, b] += shares[j] * features[j, a] * features[j, b]
    pulls, leftover = np.zeros((count, 5)), np.zeros(5)
    for ring in range(count):
        # The last feature, the squared radius, is fitted too, but only so that it stays as it is.
        leftover[:4] += of_ring[ring] * means[ring, :4]
        if not is_whole[ring]:
            leftover *= 1.0 if ring < 2 else 0.0
            continue
        square = means[ring, 4]
        scales = 1 / np.array([np.sqrt(square), np.sqrt(square), square, square, square / ring])
        covariance = (scatter[ring] - np.outer(means[ring], means[ring])) * np.outer(scales, scales)
        values, vectors = np.linalg.eigh(covariance)
        inverses = values**3 / (values**4 + _POORLY_SEEN**4)
        pulls[ring] = scales * (vectors @ (inverses * ((leftover * scales) @ vectors)))
        leftover[:] = 0.0
    changes = np.zeros(len(rings))
    for j in range(len(rings)):
        for a in range(5):
            changes[j] -= shares[j] * pulls[rings[j], a] * (features[j, a] - means[rings[j], a])
    return changes


@compiled_helper
def _kernel(psi: float) -> float:
    return float(np.cos(psi / 2) / (4 * np.sin(psi / 2) ** 2))


@compiled_helper
def _spline_weights(
    x: Array, spreads: Array, width: float, first: float, last: float, stable: bool
) -> Array:
    """Compute the weight of each ring's mean in (11), with the far zone. `x` is in ring widths.

    The unknowns are the spline's values f and second derivatives M at the knots. The stable spline
    is even about the point, so it needs no inner cap, and its mean over a ring, f + M · spread / 2,
    is what matches the data. The paper's is the natural spline through the ring means.
    """
    n = len(x)
    system, centre, total = np.zeros((2 * n, 2 * n)), np.zeros(2 * n), np.zeros(2 * n)
    centre[0], centre[n] = 1.0, -(x[0] ** 2) / 2
    for i in range(n):
        system[i, i], system[i, n + i] = 1.0, spreads[i] / 2
        if i == n - 1 or (i == 0 and not stable):
            system[n + i, n + i] = 1.0
            continue
        for j in (i - 1, i + 1):
            if j >= 0:
                h = abs(x[j] - x[i])
                system[n + i, n + i] += h / 3
                system[n + i, n + j] += h / 6
                system[n + i, i] += 1 / h
                system[n + i, j] -= 1 / h
    if stable and n > 1:
        # Inside the first knot the spline is a parabola about the point.
        system[n, n] += x[0]
        for node, weight in zip(_NODES, _WEIGHTS):  # noqa: B905
            if x[0] > 1e-9:
                total[n] += (
                    weight * x[0] * width * _kernel(node * x[0] * width) * (node * x[0]) ** 2 / 2
                )
    crossed = 0.0
    for i in range(n - 1):
        h, start = x[i + 1] - x[i], min(max(x[i], first / width), x[i + 1])
        for node, weight in zip(_NODES, _WEIGHTS):  # noqa: B905
            at = start + (x[i + 1] - start) * node
            mass, b = weight * (x[i + 1] - start) * width * _kernel(at * width), (at - x[i]) / h
            total[i] += mass * (1 - b)
            total[i + 1] += mass * b
            total[n + i] += mass * ((1 - b) ** 3 - (1 - b)) * h * h / 6
            total[n + i + 1] += mass * (b**3 - b) * h * h / 6
            crossed += mass
    beyond = (1 / np.sin(last / 2) - 1) / 2
    if n > 1:
        rim = (1 / np.sin(x[-1] * width / 2) - 1) / 2 - beyond
        total[n - 1] += rim
        crossed += rim
    # Beyond the last ring N(Q) is dropped, but −N(P) is not.
    return np.linalg.solve(system.T.copy(), centre * (crossed + beyond - 1) - total)[:n]
