"""Variables drawn anew from their priors."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.model.reading import read_model


def redraw_values(transform, shape, count=1000):
    with pm.Model() as model:
        z = pm.Normal("z", shape=shape, default_transform=transform, initval=np.ones(shape))
        pm.Normal("y", z.sum(), observed=[0.5, 1.0])
    compiled = read_model(model)
    with np.errstate(all="ignore"):
        return compiled.redraw_variables(("z",), np.ones((count, shape)), np.random.default_rng(0))


def test_a_redrawn_variable_keeps_to_its_transform():
    z = redraw_values(pm.distributions.transforms.log, 1)
    assert stats.kstest(z.ravel(), stats.halfnorm.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "transform",
    [pm.distributions.transforms.log, pm.distributions.transforms.ZeroSumTransform([-1])],
)
def test_a_transform_that_the_prior_never_meets_is_refused(transform):
    with pytest.raises(pm_gof.Refusal, match=r"'z' cannot be drawn.*transform"):
        redraw_values(transform, 20, count=5)
