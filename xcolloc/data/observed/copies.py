"""Rows that are listed more than once."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from xcolloc.geometry import Array


def is_copy(columns: Sequence[Array]) -> Array:
    """Tell whether each row equals an earlier one in every column."""
    return np.asarray(pd.DataFrame(dict(enumerate(columns))).duplicated())
