"""Bumps: a band of waves as a sum of independent, compact and harmonic features on a lattice.

Gravity is not local in the geoid, so the gravity of a(x) · geoid is not a(x) · gravity. Where a
changes within a wave, as around a seamount, heights would give wrong gravity. Bumps avoid that:

    band(x, x′) = Σ s(y) w(y) ψ(x, y) ψ(x′, y)

ψ is the band's convolution root, y a node, w its share of the sphere, and s the strength there.
Each term is harmonic, whatever s is, and with s = 1 the sum is about the model's band. One lattice
covers the sphere, so all tiles have the same bumps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xcolloc.covariance.compound import RootOfBand
from xcolloc.covariance.engine.propagation import Expansion
from xcolloc.geometry import Array, Sites, chord, lon_lat
from xcolloc.quantities import POTENTIAL, Functionals


@dataclass(frozen=True, eq=False)
class Bumps:
    """Some nodes of a `Lattice`. Their `variances` are the shares w, times any strength."""

    root: RootOfBand
    sites: Sites
    variances: Array

    def __len__(self) -> int:
        return len(self.variances)

    def __getitem__(self, nodes: Array) -> "Bumps":
        return Bumps(self.root, self.sites[nodes], self.variances[nodes])

    def effects(self, functionals: Functionals) -> Array:
        """Return √variance · ψ, with the shape (bumps, functionals)."""
        nodes = Expansion(self.root, Functionals.from_quantity(POTENTIAL, self.sites))
        effects = nodes.against(Expansion(self.root, functionals))
        effects *= np.sqrt(self.variances)[:, None]
        return effects


@dataclass(frozen=True)
class Lattice:
    """Nodes on evenly spaced parallels, half of the band's last wave apart both ways.

    The band's cut is soft, so it has shorter waves too. Under a flat spectrum those make the bumps'
    variance ripple by about a tenth. A finer lattice costs time, and gives no better values.
    """

    root: RootOfBand

    @property
    def longest_wave(self) -> float:
        """The band's longest wavelength, in degrees."""
        return 360 / self.root.kept

    @property
    def spacing(self) -> float:
        """The distance between the parallels, in degrees."""
        return 180 / self._parallel_count

    @property
    def _parallel_count(self) -> int:
        return round(self.root.last)

    def near(self, vectors: Array, reach: float) -> Bumps:
        """Return the bumps within `reach` degrees of any of these places."""
        count = int(reach / self.spacing) + 2
        steps, (lon, lat) = np.arange(-count, count + 1), lon_lat(vectors)
        parallels, lon = self._nodes_at(((lat + 90) // self.spacing).astype(int), lon)
        parallels, lon = self._nodes_at(parallels[:, None] + steps, lon[:, None])
        # Around a pole the way along a parallel is up to π/2 times the straight one.
        along = np.arange(-2 * count, 2 * count + 1) * 360 / self._node_counts(parallels)[:, None]
        parallels, lon = self._nodes_at(parallels[:, None], lon[:, None] + along)
        lat = self._latitudes(parallels)
        belts = np.cos(np.radians(lat)) * np.sin(np.radians(self.spacing) / 2)
        bumps = Bumps(self.root, Sites.at(lon, lat), belts / self._node_counts(parallels))
        chords = KDTree(vectors).query(bumps.sites.vectors, distance_upper_bound=chord(reach))[0]
        return bumps[np.flatnonzero(np.isfinite(chords))]

    def _latitudes(self, parallels: Array) -> Array:
        return np.asarray((parallels + 0.5) * self.spacing - 90)

    def _node_counts(self, parallels: Array) -> Array:
        lengths = 360 * np.cos(np.radians(self._latitudes(parallels)))
        return np.asarray(np.ceil(lengths / self.spacing).astype(int))

    def _nodes_at(self, parallels: Array, lon: Array) -> tuple[Array, Array]:
        """Return the parallel and the longitude of the nearest nodes, each node once."""
        parallels, most = np.clip(parallels, 0, self._parallel_count - 1), 2 * self._parallel_count
        counts = self._node_counts(parallels)
        places = np.floor(lon * counts / 360).astype(int) % counts
        parallels, places = np.divmod(np.unique(parallels * (most + 1) + places), most + 1)
        return parallels, 360 * (places + 0.5) / self._node_counts(parallels)
