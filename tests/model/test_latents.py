"""Discrete latent variables are summed out where the graph allows it."""

import itertools

import numpy as np
import pymc as pm
import pytest
from cases import assert_same_pvalue, run_test
from scipy import special, stats

from pymc_gof.model.latents import marginalize_latents
from pymc_gof.model.reading import read_model

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(np.repeat([5.0, 1.5], 10))
SEEN = np.array([0, 2, 0, 1, 3])
VALUES = np.array([-2.1, 0.3, 1.9, 2.4])


def build_change_point():
    with pm.Model() as model:
        early, late = pm.Exponential("early", 0.3), pm.Exponential("late", 0.3)
        before = np.arange(20) <= pm.DiscreteUniform("change", 0, 19)
        pm.Poisson("y", pm.math.switch(before, early, late), observed=COUNTS)
    return model, [range(20)]


def build_occupancy():
    with pm.Model() as model:
        use, detection = pm.Beta("use", 2, 2), pm.Beta("detection", 2, 2)
        present = pm.Bernoulli("present", use, shape=5, initval=np.ones(5, int))
        pm.Binomial("y", 4, present * detection, observed=SEEN)
    return model, [range(2)] * 5


def build_latent_labels():
    with pm.Model() as model:
        means = pm.Normal("means", [-2, 0, 2], 1)
        pm.Normal("y", means[pm.Categorical("z", [0.2, 0.3, 0.5], shape=4)], 1, observed=VALUES)
    return model, [range(3)] * 4


def build_crossed_latents():
    """Two latent variables meet in each observation."""
    with pm.Model() as model:
        size = pm.Normal("size")
        shift = pm.Bernoulli("a", 0.3, shape=4) + pm.Bernoulli("b", 0.6, shape=2)[[0, 0, 1, 1]]
        pm.Normal("y", size * shift, 1, observed=VALUES)
    return model, [range(2)] * 6


@pytest.mark.parametrize(
    "build", [build_change_point, build_occupancy, build_latent_labels, build_crossed_latents]
)
@np.errstate(all="ignore")
def test_the_marginal_model_and_its_latents_are_those_of_a_full_enumeration(build):
    model, ranges = build()
    full_model = read_model(model)
    marginal, states = marginalize_latents(full_model), np.array(list(itertools.product(*ranges)))
    point = RNG.normal(size=(1, 1, marginal.model.n_dims))
    points = np.concatenate([np.repeat(point[0], len(states), axis=0), states], axis=1)
    joint = full_model.evaluate_log_density(points[None], full_model.get_data_batch())[0]
    log_density = marginal.model.evaluate_log_density(point, full_model.get_data_batch()).item()
    assert log_density == pytest.approx(special.logsumexp(joint))

    draws = np.repeat(marginal.model.constrain_points(point), 4000, axis=1)
    uniforms = RNG.random((1, 4000, len(marginal.clusters.n_states)))
    latents = marginal.recover_latents(draws, full_model.get_data_batch(), uniforms)[
        0, :, -len(ranges) :
    ]
    probabilities = special.softmax(joint)
    mean = probabilities @ states
    error = np.sqrt(probabilities @ np.square(states - mean) / 4000)
    assert (np.abs(latents.mean(axis=0) - mean) <= 4 * error + 1e-3).all()


def test_a_long_chain_of_latents_is_left_to_step_methods():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=41)
        pm.Normal("y", pm.Normal("size") * (z[1:] + z[:-1]), 1, observed=RNG.normal(size=40))
    assert marginalize_latents(read_model(model)) is None


@pytest.mark.slow
def test_a_change_point_has_the_pvalue_of_its_conjugate_posterior():
    rng, before = np.random.default_rng(1), np.tri(20)

    def draw_posterior(y, size):
        shapes = 1 + np.stack([before @ y, (1 - before) @ y])
        rates = 0.3 + np.stack([before.sum(axis=1), 20 - before.sum(axis=1)])
        probabilities = special.softmax(
            (special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=0)
        )
        change = rng.choice(20, size, p=probabilities)
        early, late = rng.gamma(shapes[:, change], 1 / rates[:, change])[..., None]
        return np.where(before[change], early, late)

    def compute_max_residual(y, params, axis):
        rate = np.where(np.arange(20) <= params["change"], params["early"], params["late"])
        return np.abs(y - rate).max(axis)

    def compute_exact_statistic(y, size):
        return np.abs(y - draw_posterior(y, size)).max(axis=1).mean()

    result = run_test(build_change_point()[0], statistic=compute_max_residual, n_replicates=400)
    assert result.dataset.attrs["engine"].startswith("marginal")
    null = np.array(
        [compute_exact_statistic(y, 400) for y in rng.poisson(draw_posterior(COUNTS, 2000))]
    )
    observed = compute_exact_statistic(COUNTS, 100_000)
    assert result.statistic == pytest.approx(
        observed, abs=0.02 * null.std() + 4 * result.dataset["statistic_mcse"].item()
    )
    assert_same_pvalue(result, np.mean(null > observed), stats.sem(null > observed))


@pytest.mark.slow
def test_mixture_labels_are_summed_out_and_left_out_of_the_refits():
    result = run_test(build_latent_labels()[0], n_replicates=50)
    assert (result.dataset.attrs["engine"], result.n_failed) == ("marginal importance", 0)
