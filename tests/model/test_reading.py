"""Each step of reading a model returns a value, and keeps what the earlier steps found."""

import numpy as np
import pymc as pm

from pymc_gof.model.reading import read_model


def test_the_search_for_atoms_leaves_the_structures_distribution_as_it_was():
    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Gamma("mu", 2, 1),
            logp=lambda y, mu: pm.logp(pm.Poisson.dist(mu), y),
            random=lambda mu, rng=None, size=None: rng.poisson(mu, size),
            observed=[0.0, 3.0, 1.0, 2.0],
        )
    compiled = read_model(model)
    assert compiled.observed[0].distribution.is_discrete
    assert not compiled.structure.likelihoods[0].distribution.is_discrete


def test_estimated_bounds_stay_marked_beside_a_frequency_table():
    counts, times = np.array([2, 1, 3]), np.array([0.5, 4.0, 1.0, 4.0, 2.0])
    with pm.Model() as model:
        rate = pm.HalfNormal("rate")
        upper = np.where(times == 4, 4, np.inf)
        pm.Censored("time", pm.Exponential.dist(rate), None, upper, observed=times)
        pm.CustomDist(
            "y",
            rate,
            dist=lambda mu, size: pm.Poisson.dist(mu, size=size),
            logp=lambda y, mu: counts * pm.logp(pm.Poisson.dist(mu), y),
            observed=[0, 1, 2],
        )
    time, y = read_model(model).observed
    assert time.has_imputed_censoring_times and not y.has_imputed_censoring_times
    assert y.values.tolist() == [0, 0, 1, 2, 2, 2]
