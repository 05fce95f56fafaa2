"""Whether observations hold the Earth's long waves, and whether a model does."""

from xcolloc.covariance.model import CovarianceModel, Model
from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import rms
from xcolloc.reference.field import ReferenceField, field_reduction

_LAST_LONG_DEGREE = 20


def lacks_long_waves(model: Model) -> bool:
    """Tell whether the model's long waves are less than half the size of the Earth's."""
    if not isinstance(model, CovarianceModel):
        return False
    earths = ReferenceField.builtin(_LAST_LONG_DEGREE).degree_variances
    return bool(model.degree_variances(_LAST_LONG_DEGREE).sum() < earths.sum() / 4)


def is_whole_field(sample: Observations) -> bool:
    """Tell whether the values follow the built-in field, as residuals and simulations do not."""
    rest = sample.values - field_reduction(ReferenceField.builtin()).effect(sample.functionals)
    return rms(rest) < 0.8 * rms(sample.values) and rest.std() < 0.95 * sample.values.std()
