"""The scale that keeps NUTS inside the generalized Pareto's support; and the sums of a refit."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import assert_same_null, build_idata, build_paper_gpd, run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.distributions.gpd import GpdSupportTransform
from pymc_gof.inference.gpd import compute_log1p_sums
from pymc_gof.model.reading import read_model

SAMPLE = stats.genpareto(-0.5).rvs(24, random_state=1)


def test_the_transform_is_onto_the_support_and_has_its_jacobian():
    transform, u, xi = GpdSupportTransform(3.0), pt.dvector(), pt.dvector()
    sigma = transform.backward(u, xi)
    graphs = [sigma, transform.forward(sigma, xi), transform.log_jac_det(u, xi)]
    values = {u: np.tile([-4.0, 0, 5], 3), xi: np.repeat([-0.9, 0, 2], 3)}
    graphs = pt.stack([*graphs, pt.log(pt.grad(sigma.sum(), u))])
    actual, round_trip, log_jacobian, expected = graphs.eval(values, mode="FAST_COMPILE")
    assert actual * (actual + 3 * values[xi]) == pytest.approx(np.exp(2 * values[u]))
    assert (actual > 0).all() and round_trip == pytest.approx(values[u], abs=1e-9)
    assert log_jacobian == pytest.approx(expected)


def build_manual_model(make_scale):
    with pm.Model() as model:
        xi = pm.TruncatedNormal("xi", 0, 0.5, lower=-1)
        pm_gof.GeneralizedPareto("y", sigma=make_scale(xi), xi=xi, observed=SAMPLE)
    return model


def test_each_refit_has_its_own_support():
    bounded = build_manual_model(
        lambda xi: pm_gof.gpd_scale("sigma", xi, SAMPLE, pm.HalfNormal.dist(2))
    )
    plain = build_manual_model(lambda xi: pm.HalfNormal("sigma", 2))
    # These draws are impossible for the data, but not for a replicate with a smaller maximum.
    draws, replicate = np.array([[[-0.5, 0.4], [-0.8, 0.5]]]), [SAMPLE[None] / 4]
    actual, expected = (
        model.evaluate_log_density(model.unconstrain_draws(draws), replicate)
        for model in map(read_model, (bounded, plain))
    )
    assert np.isfinite(actual).all() and actual == pytest.approx(expected)
    assert not run_test(bounded, n_replicates=20).caveats


@pytest.mark.slow
@pytest.mark.parametrize("shape", [-0.6, 0.0, 0.75])
def test_the_ready_made_model_samples_without_divergences(shape):
    y = stats.genpareto(shape).rvs(24, random_state=2)
    model, options = pm_gof.gpd_model(y), {"chains": 2, "cores": 1, "progressbar": False}
    idata = pm.sample(model=model, random_seed=1, **options)
    assert idata.sample_stats["diverging"].mean() < 0.005
    # The call holds these draws against the exact posterior, and warns if they differ.
    assert_same_null(run_test(model, idata), run_test(build_paper_gpd(y)))


def test_the_warning_of_divergences_names_the_remedy():
    model = build_paper_gpd(SAMPLE)
    posterior = run_test(model, n_replicates=1).idata["posterior"]
    draws = {name: posterior[name].values for name in ("s", "k")}
    idata = build_idata(draws, sample_stats={"diverging": np.ones((4, 1000), bool)})
    with pytest.warns(pm_gof.RefitWarning, match="gpd_scale"):
        run_test(model, idata, n_replicates=1)


def test_a_transform_that_reads_the_observed_container_is_refused():
    with pm.Model() as model:
        y = pm.Data("data", SAMPLE)
        above = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (y.max() / 2, None))
        sigma = pm.Flat("sigma", default_transform=above, initval=5)
        pm_gof.GeneralizedPareto("y", sigma=sigma, xi=-0.5, observed=y)
    with pytest.raises(pm_gof.Refusal, match="gpd_scale"):
        run_test(model)


@pytest.mark.parametrize("shape", [-0.9, 0.5, 8])
def test_the_sums_of_a_large_sample_are_those_of_its_logarithms(shape):
    y = stats.genpareto(shape).rvs((2, 301), random_state=0)
    z, log_s = y / y.max(axis=1, keepdims=True), np.array([-29, -3, -1e-9, 0, 1e-4, 2, 60, 599])
    with np.errstate(all="ignore"):
        _, total = compute_log1p_sums(z, np.tile(np.arcsinh(log_s), (2, 1)))
        terms = np.logaddexp(np.log1p(-z[:, None]), np.log(z[:, None]) + log_s[:, None])
    assert total == pytest.approx(terms.sum(axis=-1), rel=1e-8, abs=1e-12)
