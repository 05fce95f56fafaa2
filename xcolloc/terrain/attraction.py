"""The potential of the masses between two surfaces, and its derivatives: the compiled loops.

Each site walks down the pyramids of the two surfaces. A cell that is small beside its distance is
taken as four vertical rods, at its Gauss points on the sphere. A fine cell that is too close for
that is an exact prism. Under a site on the ground, nine cells give way to a surface that passes
through the site, in prisms that shrink toward it.

Sums are for G·ρ = 1, along the site's east, north and up, in the order of the indices below.
"""

import math
from typing import Any

import numpy as np
from choclo import prism
from numpy.typing import NDArray

from xcolloc.support.compiled import compiled, compiled_helper

Floats = NDArray[Any]

V, E, N, U, EE, NN, UU, EN, EU, NU = range(10)
# What to compute; these add up.
POTENTIAL, VERTICAL, HORIZONTAL, SECOND = 1, 2, 4, 8

# The greatest size of a cell over its distance. One that a window cuts is described less well.
_OPENING, _OPENING_WHEN_CUT = 0.33, 0.12
# Metres. A prism ignores the curvature of its own top, so larger cells are divided.
_LARGEST_PRISM = 2_500.0
# Metres. The innermost zone is flat, so in a coarser grid it is made of parts of cells.
_LARGEST_IN_ZONE = 12_000.0
# Cells that the outer radius runs through are divided to this share of it.
_AT_THE_RIM = 1 / 24
_GAUSS = 0.5 / math.sqrt(3)
# Where the innermost zone is cut, in cells from the site; the first and last become its edges.
_CUTS = np.array([-2, -1, -0.55, -0.27, -0.11, -0.04, 0.04, 0.11, 0.27, 0.55, 1, 2])
# Metres. A site on a prism's top is outside it.
_CLEARANCE = 1e-4


@compiled_helper
def _sine_and_versine(angle: float) -> tuple[float, float]:
    if abs(angle) > 0.05:
        return math.sin(angle), 2 * math.sin(angle / 2) ** 2
    a2 = angle * angle
    sine = angle * (1 - a2 * (1 / 6 - a2 * (1 / 120 - a2 * (1 / 5040))))
    return sine, a2 * (1 / 2 - a2 * (1 / 24 - a2 * (1 / 720)))


@compiled_helper
def _cubic(before: float, low: float, high: float, after: float, t: float) -> float:
    bend = 2 * before - 5 * low + 4 * high - after + t * (3 * (low - high) + after - before)
    return low + 0.5 * t * (high - before + t * bend)


@compiled_helper
def _along_row(heights: Floats, row: int, column: int, t: float) -> float:
    row, last = min(max(row, 0), heights.shape[0] - 1), heights.shape[1] - 1
    return _cubic(
        float(heights[row, min(max(column - 1, 0), last)]),
        float(heights[row, min(max(column, 0), last)]),
        float(heights[row, min(max(column + 1, 0), last)]),
        float(heights[row, min(max(column + 2, 0), last)]),
        t,
    )


@compiled_helper
def _height_at(heights: Floats, x: float, y: float) -> float:
    """Interpolate by cubic convolution through the centres of the cells."""
    column, row = math.floor(x - 0.5), math.floor(y - 0.5)
    t = x - 0.5 - column
    return _cubic(
        _along_row(heights, row - 1, column, t),
        _along_row(heights, row, column, t),
        _along_row(heights, row + 1, column, t),
        _along_row(heights, row + 2, column, t),
        y - 0.5 - row,
    )


@compiled
def heights_at(heights: Floats, x: Floats, y: Floats) -> Floats:
    out = np.empty(len(x))
    for k in range(len(x)):
        out[k] = _height_at(heights, x[k], y[k])
    return out


@compiled_helper
def _add_face(sums: Floats, sides: Any, up: float, weight: float, wanted: int) -> None:
    """Add a prism's top or bottom face by Nagy's kernels. `sides` are west, east, south, north."""
    up -= _CLEARANCE
    for corner in range(4):
        east, north = sides[corner % 2], sides[2 + corner // 2]
        sign = weight if corner % 2 == corner // 2 else -weight
        distance = math.sqrt(east * east + north * north + up * up)
        if wanted & POTENTIAL:
            sums[V] += sign * prism.kernel_pot(east, north, up, distance)
        if wanted & VERTICAL:
            sums[U] += sign * prism.kernel_u(east, north, up, distance)
        if wanted & HORIZONTAL:
            sums[E] += sign * prism.kernel_e(east, north, up, distance)
            sums[N] += sign * prism.kernel_n(east, north, up, distance)
        if wanted & SECOND:
            sums[EE] += sign * prism.kernel_ee(east, north, up, distance)
            sums[NN] += sign * prism.kernel_nn(east, north, up, distance)
            sums[UU] += sign * prism.kernel_uu(east, north, up, distance)
            sums[EN] += sign * prism.kernel_en(east, north, up, distance)
            sums[EU] += sign * prism.kernel_eu(east, north, up, distance)
            sums[NU] += sign * prism.kernel_nu(east, north, up, distance)


@compiled_helper
def _add_rod(
    sums: Floats, radius: float, axis: Any, low: float, high: float, mass: float, wanted: int
) -> None:
    """Add a rod along the unit vector `axis`, with `mass` a metre, for the site at `radius`.

    `low` and `high` are its ends, counted from its line's closest approach to the site. The
    integrals are arranged so that nothing cancels for a rod straight below the site.
    """
    east, north, up = axis
    sine2 = east * east + north * north
    offset2 = radius * radius * sine2
    near, far = math.sqrt(offset2 + low * low), math.sqrt(offset2 + high * high)
    first, last = near + abs(low), far + abs(high)
    low_side, high_side = math.copysign(1.0, low), math.copysign(1.0, high)
    passes = (high_side - low_side) / offset2 if low_side != high_side else 0.0
    low_share, high_share = 1 / (near * first), 1 / (far * last)
    # The integrals of 1 / l³ and of t / l³, with l the distance and t the place on the rod.
    plain = passes + low_side * low_share - high_side * high_share
    moment = low_share * first - high_share * last
    to_east, to_north, to_up = radius * up * east, radius * up * north, -radius * sine2
    sums[E] += mass * (to_east * plain + east * moment)
    sums[N] += mass * (to_north * plain + north * moment)
    sums[U] += mass * (to_up * plain + up * moment)
    if wanted & POTENTIAL:
        ratio = last * first / offset2 if passes else last / first
        sums[V] += mass * high_side * math.log(ratio)
    if wanted & SECOND:
        # Three times the integrals of 1, t and t² over l⁵.
        zeroth = 2 * passes / offset2 if passes else 0.0
        zeroth += low_side * (near + first) * low_share**2 / near
        zeroth -= high_side * (far + last) * high_share**2 / far
        middle, second = 1 / near**3 - 1 / far**3, 3 * plain - offset2 * zeroth
        to = to_east, to_north, to_up
        for index, i, j in (EE, 0, 0), (NN, 1, 1), (UU, 2, 2), (EN, 0, 1), (EU, 0, 2), (NU, 1, 2):
            entry = to[i] * to[j] * zeroth + (to[i] * axis[j] + to[j] * axis[i]) * middle
            sums[index] += mass * (entry + axis[i] * axis[j] * second - (i == j) * plain)


@compiled_helper
def _cell(surface: Any, level: int, row: int, column: int) -> tuple[float, float, float, float]:
    """Return a cell's mean, two slopes and twist. Levels below 0 are parts of a fine cell."""
    fine, coarse, levels = surface
    if level <= 0:
        return float(fine[row >> -level, column >> -level]), 0.0, 0.0, 0.0
    k = levels[level, 2] + row * levels[level, 1] + column
    return float(coarse[k, 0]), float(coarse[k, 1]), float(coarse[k, 2]), float(coarse[k, 3])


@compiled_helper
def _add_rods(
    sums: Floats, site: Any, angles: Any, span: Any, top: Any, bottom: Any, rim: Any, wanted: int
) -> None:
    """Add a cell as four rods at its Gauss points.

    `angles` are its sides in radians from the site, and `span` its nodes' ± in x and y. `rim` is
    the chord at which the masses end, and the width over which rods fade out there.
    """
    earth, height, sin_lat, cos_lat = site
    radius, wide, high = earth + height, angles[1] - angles[0], angles[3] - angles[2]
    for j in range(2):
        sine, versine = _sine_and_versine(angles[2] + high * (0.5 + (2 * j - 1) * _GAUSS))
        cosine = cos_lat * (1 - versine) - sin_lat * sine
        for i in range(2):
            across, bend = _sine_and_versine(angles[0] + wide * (0.5 + (2 * i - 1) * _GAUSS))
            drop, x, y = versine + cos_lat * cosine * bend, span[i], span[2 + j]
            upper = top[0] + top[1] * x + (top[2] + top[3] * x) * y
            lower = bottom[0] + bottom[1] * x + (bottom[2] + bottom[3] * x) * y
            mass = cosine * wide * high / 4 * (earth + (upper + lower) / 2) ** 2
            if rim[1] > 0:
                mass *= min(max((rim[0] - earth * math.sqrt(2 * drop)) / rim[1] + 0.5, 0.0), 1.0)
            axis = cosine * across, sine + sin_lat * cosine * bend, 1 - drop
            shift = radius * drop - height
            _add_rod(sums, radius, axis, lower + shift, upper + shift, mass, wanted)


@compiled_helper
def _add_level_face(
    sums: Floats, site: Any, angles: Any, level: float, sign: float, sinks: bool, wanted: int
) -> None:
    """Add a face at the height `level` over the tangent plane. It may sink with the Earth."""
    earth, height, _, cos_lat = site
    turns = 2 * math.pi * round((angles[0] + angles[1]) / (4 * math.pi))
    north = earth + height
    east = north * cos_lat
    west_side, east_side = east * (angles[0] - turns), east * (angles[1] - turns)
    sides = west_side, east_side, north * angles[2], north * angles[3]
    sunk = sinks * ((sides[0] + sides[1]) ** 2 + (sides[2] + sides[3]) ** 2) / (8 * earth)
    _add_face(sums, sides, level - height - sunk, sign, wanted)


@compiled_helper
def _add_innermost(
    sums: Floats, site: Any, place: Any, zone: Any, top: Floats, through: float, wanted: int
) -> None:
    """Add the top of the zone, bent within a cell's width so that it has the height `through`."""
    x, y, lon_step, lat_step, unit = place
    misfit = through - _height_at(top, x, y)
    for j in range(len(_CUTS) - 1):
        south, north = max(unit * _CUTS[j], zone[2] - y), min(unit * _CUTS[j + 1], zone[3] - y)
        for i in range(len(_CUTS) - 1):
            west, east = max(unit * _CUTS[i], zone[0] - x), min(unit * _CUTS[i + 1], zone[1] - x)
            if west >= east or south >= north:
                continue
            right, up = (west + east) / 2, (south + north) / 2
            if west <= 0 <= east and south <= 0 <= north:
                level = through
            else:
                share = max(1 - (right * right + up * up) / unit**2, 0.0) ** 2
                level = _height_at(top, x + right, y + up) + share * misfit
            angles = west * lon_step, east * lon_step, south * lat_step, north * lat_step
            _add_level_face(sums, site, angles, level, 1.0, False, wanted)


@compiled_helper
def _side_in_zone(cell_size: float) -> float:
    """Return the side of the squares next to a site, as a share of a cell of so many metres."""
    side = 1.0
    while side * cell_size > _LARGEST_IN_ZONE:
        side /= 2
    return side


@compiled
def add_layer(
    out: Floats,
    sites: Floats,
    grid: Any,
    window: Any,
    top: Any,
    bottom: Any,
    reach: float,
    wanted: int,
) -> None:
    """Add to each row of `out` the masses from the bottom surface up to the top one, in a window.

    A row of `sites` has: x and y in cells; the latitude in radians; the height; the height through
    which the top is bent, or NaN; and the height of a level bottom, or NaN for the surface
    `bottom`. `grid` has the Earth's radius and the two steps in radians. A surface is the arrays of
    a pyramid, and `reach` the chord in metres at which the masses end.
    """
    earth, lon_step, lat_step = grid
    unit = _side_in_zone(earth * lat_step)
    stack = np.empty((256, 3), dtype=np.int64)
    for k in range(len(sites)):
        x, y, lat, height, through, floor = sites[k]
        sums, sin_lat, cos_lat = out[k], math.sin(lat), math.cos(lat)
        site = earth, height, sin_lat, cos_lat
        corner_x, corner_y = math.floor(x / unit) * unit, math.floor(y / unit) * unit
        zone = (
            max(corner_x - unit, window[0]),
            min(corner_x + 2 * unit, window[1]),
            max(corner_y - unit, window[2]),
            min(corner_y + 2 * unit, window[3]),
        )
        has_zone = not math.isnan(through) and zone[0] < zone[1] and zone[2] < zone[3]
        if has_zone:
            _add_innermost(
                sums, site, (x, y, lon_step, lat_step, unit), zone, top[0], through, wanted
            )
        stack[0, 0], stack[0, 1], stack[0, 2], count = len(top[2]) - 1, 0, 0, 1
        while count:
            count -= 1
            level, row, column = stack[count, 0], stack[count, 1], stack[count, 2]
            side = float(1 << level) if level >= 0 else 1 / (1 << -level)
            west, east = max(column * side, window[0]), min((column + 1) * side, window[1])
            south, north = max(row * side, window[2]), min((row + 1) * side, window[3])
            if west >= east or south >= north:
                continue
            angles = (
                (west - x) * lon_step,
                (east - x) * lon_step,
                (south - y) * lat_step,
                (north - y) * lat_step,
            )
            upper = _cell(top, level, row, column)
            lower = (
                _cell(bottom, level, row, column) if math.isnan(floor) else (floor, 0.0, 0.0, 0.0)
            )
            in_zone = (
                has_zone
                and west < zone[1]
                and east > zone[0]
                and south < zone[3]
                and north > zone[2]
            )
            if in_zone and side == unit:
                _add_level_face(sums, site, angles, lower[0], -1.0, False, wanted)
                continue
            if not in_zone and upper == lower:
                continue

            sine, versine = _sine_and_versine((angles[2] + angles[3]) / 2)
            cosine = cos_lat * (1 - versine) - sin_lat * sine
            bend = _sine_and_versine((angles[0] + angles[1]) / 2)[1]
            chord = earth * math.sqrt(max(2 * (versine + cos_lat * cosine * bend), 0.0))
            high = angles[3] - angles[2]
            size = earth * max(high, (angles[1] - angles[0]) * min(cosine + high / 2, 1.0))
            if not in_zone and chord - 0.75 * size > reach:
                continue
            is_at_rim = chord + 0.75 * size > reach
            is_cut = level > 0 and (east - west < side or north - south < side)
            relief = abs(upper[1]) + abs(upper[2]) + abs(upper[3])
            gap = (
                max(height - max(upper[0], lower[0]), min(upper[0], lower[0]) - height) - 2 * relief
            )
            allowed = _OPENING_WHEN_CUT if is_cut else _OPENING
            is_far = max(size, 3 * relief) ** 2 < allowed**2 * (chord**2 + max(gap, 0.0) ** 2)
            if not in_zone and not (is_at_rim and size > _AT_THE_RIM * reach):
                if is_far:
                    span = (
                        (west + (east - west) * (0.5 - _GAUSS) - (column + 0.5) * side)
                        / (side * _GAUSS),
                        (west + (east - west) * (0.5 + _GAUSS) - (column + 0.5) * side)
                        / (side * _GAUSS),
                        (south + (north - south) * (0.5 - _GAUSS) - (row + 0.5) * side)
                        / (side * _GAUSS),
                        (south + (north - south) * (0.5 + _GAUSS) - (row + 0.5) * side)
                        / (side * _GAUSS),
                    )
                    rim = reach, size / 2 if is_at_rim else 0.0
                    _add_rods(sums, site, angles, span, upper, lower, rim, wanted)
                    continue
                if level <= 0 and size <= _LARGEST_PRISM:
                    _add_level_face(sums, site, angles, upper[0], 1.0, True, wanted)
                    _add_level_face(sums, site, angles, lower[0], -1.0, True, wanted)
                    continue
            for quarter in range(4):
                stack[count, 0] = level - 1
                stack[count, 1], stack[count, 2] = 2 * row + quarter // 2, 2 * column + quarter % 2
                count += 1
