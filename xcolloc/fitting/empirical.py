"""Empirical covariance functions, and the degree variances in them."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.covariance.engine.legendre import legendre_moments
from xcolloc.data.conventions.reduction import KINDS
from xcolloc.data.conventions.variables import observed
from xcolloc.data.observed.datum import Datum
from xcolloc.data.observed.observations import Observations, common_marks
from xcolloc.data.observed.reading import Input
from xcolloc.errors import CollocError, positive, whole_number
from xcolloc.fitting.pairs import Binned, PlacedValues, binned_products, natural_bins
from xcolloc.geometry import Array, block_areas, gauss_rule
from xcolloc.quantities import (
    EAST_DEFLECTION,
    NORTH_DEFLECTION,
    QUANTITIES,
    Quantity,
    quantity_named,
)
from xcolloc.support.limits import MAX_FIELD_DEGREE

_COMPONENTS = ("longitudinal", "transverse")


def empirical_covariance(
    ds: xr.Dataset,
    *,
    bin_width: float | None = None,
    max_distance: float | None = None,
    quantity: str | None = None,
    other: str | None = None,
    along_arcs: bool = False,
    remove_mean: bool = True,
    seed: int = 0,
) -> xr.Dataset:
    """Compute the mean product of pairs of observations, in bins of their distance.

    This is the empirical covariance function (Hofmann-Wellenhof and Moritz 2006, eq. 9-6). Bins are
    centred on multiples of `bin_width`, as those of GRAVSOFT's EMPCOV are. The first holds each
    observation with itself, and so the noise variance too. Grids and blocks are weighted by area.

    Parameters
    ----------
    bin_width : float, optional
        In degrees. By default it suits the spacing of the data.
    max_distance : float, optional
        That of the last bin, in degrees. By default it suits the extent of the data.
    quantity : str, optional
        A quantity, a variable, or for deflections "longitudinal" or "transverse". It is needed if
        the Dataset has several.
    other : str, optional
        A second one, for the cross-covariance.
    along_arcs : bool, default False
        Pair only observations of the same arc.
    remove_mean : bool, default True
        Subtract the mean of the values first.
    seed : int, default 0
        Where there are over 10⁹ pairs, a share of the rows that is drawn with this seed is paired
        with all others.

    Returns
    -------
    Dataset
        ``covariance`` in the product of the two units, ``count`` and ``mean_distance``, along
        "distance" in degrees. Its `plot` draws it.

    Examples
    --------
    >>> import xcolloc as xc
    >>> model, region = xc.TscherningRapp(s=0.99).above(90), (10, 11, 45, 46)
    >>> stations = xc.simulate(model, xc.grid(region, 0.1), "gravity_anomaly", noise=1)
    >>> stations.colloc.empirical_covariance(bin_width=0.1, max_distance=0.3).distance.size
    4
    """
    variables = observed(ds)
    if quantity is None and len({kind.code for kind in variables.values()}) > 1:
        raise CollocError(f"The Dataset holds {list(variables)}; say which with quantity=.")
    names = [quantity or Input(ds).sources[0].quantity.name]
    names += [other] if other not in (None, names[0]) and other else []
    loaded = [_field(ds, name, remove_mean, whole_number("seed", seed)) for name in names]
    fields = [field for field, _ in loaded]
    if along_arcs:
        together = Observations.join(
            [replace(rows, sources=loaded[0][1].sources) for _, rows in loaded]
        )
        arcs = np.split(together.arcs("along_arcs")[1], [len(fields[0])])
        # A row with no arc is an arc of its own.
        alone = [-1 - k - 2 * np.arange(len(codes)) for k, codes in enumerate(arcs)]
        fields = [
            replace(f, groups=np.where(c < 0, single, c))
            for f, c, single in zip(fields, arcs, alone, strict=False)
        ]
    width, farthest = bins_for(fields[0], bin_width, max_distance)
    table = binned_products(fields[0], fields[-1], width, farthest)
    units = [rows.functionals.quantities[0].unit for _, rows in loaded]
    kinds = [
        n if n in _COMPONENTS else rows.functionals.quantities[0].name
        for n, (_, rows) in zip(names, loaded, strict=True)
    ]
    attrs = {
        "long_name": f"covariance of {' and '.join(names)}",
        "units": f"({units[0]}) ({units[-1]})",
        "first": kinds[0],
        "second": kinds[-1],
        "first_unit": units[0],
        "second_unit": units[-1],
        "mean_height": float(np.mean(loaded[0][1].sites.height)),
    }
    return table_dataset(table, width).assign(covariance=("distance", table.covariances, attrs))


def bins_for(
    field: PlacedValues, width: float | None, farthest: float | None
) -> tuple[float, float]:
    if width is None or farthest is None:
        natural = natural_bins(field)
        width, farthest = (
            natural[0] if width is None else width,
            natural[1] if farthest is None else farthest,
        )
    return positive("bin_width", width), positive("max_distance", farthest, or_zero=True)


def table_dataset(table: Binned, width: float) -> xr.Dataset:
    variables = {
        "count": ("distance", table.counts, {"long_name": "pairs in the bin", "units": "1"}),
        "mean_distance": (
            "distance",
            table.mean_distances,
            {"long_name": "mean distance of the pairs", "units": "degree"},
        ),
    }
    centres = (
        "distance",
        width * np.arange(len(table.counts)),
        {"long_name": "spherical distance", "units": "degree"},
    )
    return xr.Dataset(
        variables, {"distance": centres}, {"bin_width": width, "share_of_rows": table.share}
    )


def area_weights(data: Input, observations: Observations) -> Array:
    sites, variables = observations.sites, data.dataset.variables
    if sites.is_block.all():
        return block_areas(sites.boxes)
    is_grid = variables[data.layout.lon].dims != variables[data.layout.lat].dims
    return np.maximum(np.cos(np.radians(sites.lat)), 1e-9) if is_grid else np.ones(len(sites))


def _field(
    ds: xr.Dataset, name: str, centred: bool, seed: int
) -> tuple[PlacedValues, Observations]:
    def read(which: str | Quantity) -> tuple[Input, Observations]:
        data = Input(ds, [which])
        common_marks(data.sources, KINDS)
        return data, Datum.common(data.sources).converted(data.load())

    if name not in _COMPONENTS:
        data, observations = read(
            name if name in observed(ds) and name not in QUANTITIES else quantity_named(name)
        )
        return PlacedValues.from_observations(
            observations, area_weights(data, observations), centred=centred, seed=seed
        ), observations
    (data, north), (_, east) = read(NORTH_DEFLECTION), read(EAST_DEFLECTION)
    _, in_north, in_east = np.intersect1d(
        north.columns["row"], east.columns["row"], return_indices=True
    )
    if not len(in_north):
        raise CollocError(f"The {name} part needs both deflections in the same rows.")
    north, east = north[in_north], east[in_east]
    first, second = (
        PlacedValues.from_observations(rows, area_weights(data, north), centred=centred, seed=seed)
        for rows in (north, east)
    )
    return first.with_east(second, north, name == "transverse"), north


def degree_variances(ds: xr.Dataset, max_degree: int) -> xr.DataArray:
    """Find the degree variances in a covariance function, such as `empirical_covariance` returns.

    They are its Legendre coefficients (Hofmann-Wellenhof and Moritz 2006, eq. 9-27). The function
    is taken as linear between its values and as zero beyond the last. Noise and that cut-off can
    make some degrees negative, and they are returned as they are.

    Parameters
    ----------
    max_degree : int
        The last degree wanted.

    Returns
    -------
    DataArray
        Along "degree" from 0, in the unit of the covariance.

    Examples
    --------
    >>> import xcolloc as xc
    >>> model, region = xc.TscherningRapp(s=0.99).above(90), (10, 11, 45, 46)
    >>> stations = xc.simulate(model, xc.grid(region, 0.1), "gravity_anomaly", noise=1)
    >>> stations.colloc.empirical_covariance().colloc.degree_variances(500).sizes["degree"]
    501
    """
    last = whole_number("max_degree", max_degree, 0, MAX_FIELD_DEGREE)
    if "covariance" not in ds or "distance" not in ds.coords:
        raise CollocError(
            "This needs `covariance` on `distance` in degrees; call empirical_covariance first."
        )
    table = ds.dropna("distance", subset=["covariance"]).sortby("distance")
    knots = np.radians(np.minimum(table.get("mean_distance", table.distance).values, 180))
    if len(knots) < 2:
        raise CollocError("The covariance function has fewer than two values; use more bins.")
    edges = np.union1d(knots, np.linspace(0, knots[-1], int(knots[-1] * last) + 2))
    nodes, weights = gauss_rule(4)
    psi = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    integrand = (
        np.interp(psi, knots, table.covariance.values)
        * np.sin(psi)
        * np.outer(np.diff(edges), weights).ravel()
    )
    degrees = np.arange(last + 1)
    variances = (degrees + 0.5) * legendre_moments(integrand, np.cos(psi), last)
    attrs: dict[str, Any] = {
        "long_name": "degree variance",
        "units": ds.covariance.attrs.get("units", ""),
    }
    return xr.DataArray(variances, {"degree": degrees}, "degree", "degree_variance", attrs)
