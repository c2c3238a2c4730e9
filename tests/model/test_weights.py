"""A frequency table gives the test of its records."""

import numpy as np
import pymc as pm
import pytest
from cases import run_test

import pymc_gof as pm_gof

VALUES, COUNTS = np.array([1, 2, 3, 4, 9, 6]), np.array([4, 7, 1, 5, 0, 2])
EXPOSURE = np.array([1.0, 1.5, 1.0, 2.0, 1.0, 3.0])
FAMILIES = {
    "Poisson": lambda mu, size=None: pm.Poisson.dist(mu, size=size),
    "Weibull": lambda mu, size=None: pm.Weibull.dist(2, mu, size=size),
}


def build_frequency_table(family):
    def logp(y, mu):
        return COUNTS * pm.logp(family(mu), y)

    with pm.Model() as model:
        mu = pm.HalfNormal("rate", 5) * EXPOSURE
        pm.CustomDist("y", mu, dist=family, logp=logp, observed=VALUES)
    return model


@pytest.mark.filterwarnings("ignore:.*distinct values")
@pytest.mark.parametrize("name", FAMILIES)
def test_a_table_gives_the_null_distribution_of_its_records(name):
    with pm.Model() as records:
        mu = pm.HalfNormal("rate", 5) * np.repeat(EXPOSURE, COUNTS)
        records.register_rv(FAMILIES[name](mu), "y", observed=np.repeat(VALUES, COUNTS))
    first, second = (
        run_test(model, n_replicates=30)
        for model in (build_frequency_table(FAMILIES[name]), records)
    )
    assert first.statistic == pytest.approx(second.statistic)
    np.testing.assert_allclose(first.null_distribution, second.null_distribution, rtol=1e-6)
    assert first.idata["observed_data"]["y"].size == VALUES.size


def test_the_records_of_a_table_have_no_order():
    with pytest.raises(pm_gof.Refusal, match="no order"):
        run_test(build_frequency_table(FAMILIES["Poisson"]), statistic="autocorrelation")
