"""The command that converts the heights in a table."""

from argparse import Namespace

import numpy as np

from xcolloc.data.places.positions import Positions
from xcolloc.io.opening import open_files
from xcolloc.support.files import writable_file
from xcolloc.support.printing import say


def convert_table(options: Namespace) -> None:
    output = writable_file(options.output)
    names = options.columns and options.columns.split(",")
    geoid = open_files([options.geoid])[0][1]
    points = open_files([options.points], lambda file: names, crs=options.crs)[0][1]
    is_levelled = Positions.of(points).height_surface(points) == "sea_level"
    to = options.to or ("ellipsoid" if is_levelled else "sea_level")
    result = geoid.colloc.convert_heights(points, to=to, variable=options.variable)
    result.colloc.write(output)
    errors = result["height_error"].values
    known = errors[np.isfinite(errors)]
    accuracy = f"errors up to {known.max():.3f} m" if len(known) else "the surface states no error"
    say(f"{errors.size:,} rows of {result['height'].long_name}; {accuracy}\nwrote {output}")
