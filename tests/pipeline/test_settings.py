import inspect

import pytest
import xarray as xr

from xcolloc.pipeline.settings import Settings

# Blunders are sought with plain weights, and weights are robust by definition.
# No check can stack the rows that it checks.
WITHOUT = {
    "predict": (),
    "cross_validate": ["stepwise"],
    "screen": ["robust", "stepwise"],
    "weights": ["robust", "stepwise"],
}


@pytest.mark.parametrize("method", WITHOUT)
def test_each_setting_is_a_keyword_with_the_same_default(method):
    arguments = inspect.signature(getattr(xr.Dataset.colloc, method)).parameters
    usual = {k: v for k, v in Settings().keywords.items() if k not in WITHOUT[method]}
    if method == "predict":
        # These start as in Settings, and change if the data call for it.
        usual |= {"robust": "auto", "parameters": "auto"}
    assert {name: arguments[name].default for name in usual} == usual
