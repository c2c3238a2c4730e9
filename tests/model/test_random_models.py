"""Random nested distributions and mean expressions, against PyMC's own ``logp`` and ``draw``."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_gof.model.audit import audit_model
from pymc_gof.model.reading import read_model

N, DATASET_COUNT = 12, 100
X = np.linspace(-1, 1, N)

LEAVES = {
    "a": lambda a, b: a,
    "slope": lambda a, b: b[0] * X,
    "groups": lambda a, b: b[np.arange(N) % 3],
    "design": lambda a, b: np.vander(X, 3) @ b,
    "ones": lambda a, b: a * pt.ones(N),
    "joined": lambda a, b: pt.concatenate([b, pt.zeros(N - 3)]),
}
UNARY = {
    "tanh": pt.tanh,
    "softplus": pt.softplus,
    "abs": pt.abs,
    "reversed": lambda m: (m + 0 * X)[::-1],
    "cumsum": lambda m: (m + 0 * X).cumsum() / N,
    "centered": lambda m: m - pt.mean(m),
}
BINARY = {
    "+": lambda m, k: m + k,
    "*": lambda m, k: m * k,
    "max": pt.maximum,
    "where": lambda m, k: pt.where(X > 0, m, k),
    "clip": lambda m, k: pt.clip(X, m, k),
}
means = st.recursive(
    st.sampled_from(list(LEAVES)),
    lambda inner: (
        st.tuples(st.sampled_from(list(UNARY)), inner)
        | st.tuples(st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=4,
)


def build_mean(tree, a, b):
    if isinstance(tree, str):
        return LEAVES[tree](a, b)
    return (UNARY | BINARY)[tree[0]](*(build_mean(component, a, b) for component in tree[1:]))


def build_custom_dist(mu, **size):
    return pm.CustomDist.dist(
        mu,
        logp=lambda y, mu: mu - y - 2 * pt.softplus(mu - y),
        logcdf=lambda y, mu: -pt.softplus(mu - y),
        random=lambda mu, rng=None, size=None: rng.logistic(mu, 1, size),
        **size,
    )


# Each is a function of a mean; wrappers take such functions, and give one.
CONTINUOUS = {
    "normal": lambda mu, **size: pm.Normal.dist(mu, 1.5, **size),
    "gamma": lambda mu, **size: pm.Gamma.dist(2, pt.exp(-mu), **size),
    "laplace": lambda mu, **size: pm.Laplace.dist(mu, 1, **size),
    "hand-written": build_custom_dist,
}
DISCRETE = {
    "poisson": lambda mu, **size: pm.Poisson.dist(2 * pt.exp(mu), **size),
    "geometric": lambda mu, **size: pm.Geometric.dist(pt.sigmoid(mu - 1), **size),
    "hurdle": lambda mu, **size: pm.HurdlePoisson.dist(0.7, 2 * pt.exp(mu), **size),
    "inflated": lambda mu, **size: pm.ZeroInflatedBinomial.dist(0.8, 6, pt.sigmoid(mu), **size),
}
MIXED = {"hurdle gamma": lambda mu, **size: pm.HurdleGamma.dist(0.7, 2, pt.exp(-mu), **size)}


def build_distribution(tree):
    if isinstance(tree, str):
        return (CONTINUOUS | DISCRETE | MIXED)[tree]
    kind, base, *others = tree[0], *map(build_distribution, tree[1:])
    return {
        "truncated": lambda mu, **size: pm.Truncated.dist(base(mu), 1, 5, **size),
        "censored": lambda mu, **size: pm.Censored.dist(base(mu), 1, 3, **size),
        "mixture": lambda mu, **size: pm.Mixture.dist(
            [0.4, 0.6], [base(mu), others[0](-mu)], **size
        ),
        "shifted": lambda mu, **size: pm.CustomDist.dist(
            mu, dist=lambda mu, size: 2 + base(mu, size=size), **size
        ),
        "reflected": lambda mu, **size: pm.CustomDist.dist(
            mu, dist=lambda mu, size: 4 - base(mu, size=size), **size
        ),
    }[kind]


def build_nested_strategy(plain, truncatable):
    """PyMC cannot truncate a symbolic distribution, nor mix those with and without atoms."""
    component = st.sampled_from(plain) | st.tuples(
        st.just("truncated"), st.sampled_from(truncatable)
    )
    combined = component | st.tuples(st.just("mixture"), component, component)
    return combined | st.tuples(st.just("censored"), combined)


bases = (
    build_nested_strategy(list(CONTINUOUS), ["normal", "gamma", "laplace"])
    | build_nested_strategy(list(DISCRETE), ["poisson"])
    | st.sampled_from(["hurdle gamma", ("truncated", "geometric")])
)
distributions = bases | st.tuples(st.sampled_from(["shifted", "reflected"]), bases)


def check_against_pymc(distribution, mean):
    rng, in_python = np.random.default_rng(0), {"mode": "FAST_COMPILE"}
    theta = rng.normal(0, 0.7, (8, 4))
    at_first = (
        pt.tanh(build_mean(mean, pt.constant(theta[0, 0]), pt.constant(theta[0, 1:]))) + 0 * X
    )
    reference = pm.draw(
        build_distribution(distribution)(at_first, size=(N,)),
        DATASET_COUNT,
        random_seed=1,
        **in_python,
    )
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b", shape=3)
        mu = pt.tanh(build_mean(mean, a, b)) + 0 * X + 1e-9 * (a + b.sum())
        model.register_rv(
            build_distribution(distribution)(mu, size=(N,)), "y", observed=reference[0]
        )
    compiled, logp = read_model(model), model.compile_logp(**in_python)

    expected = [logp({"a": row[0], "b": row[1:]}) for row in theta]
    np.testing.assert_allclose(
        compiled.evaluate_log_density(theta[None], compiled.get_data_batch())[0], expected, 1e-6
    )

    draws = np.tile(theta[0], (DATASET_COUNT, 1))
    [actual] = compiled.simulate_datasets(draws, rng)
    parameters = compiled.compute_likelihood_parameters(0, draws[:, None], [reference])
    for values in (reference, actual):
        end, start = (
            np.exp(
                compiled.observed[0].distribution.logcdf_logsf(
                    1.0 * values[:, None], parameters, strict
                )[0]
            )
            for strict in (False, True)
        )
        pit = start + rng.random(end.shape) * (end - start)
        assert stats.kstest(pit.ravel(), "uniform").pvalue > 1e-5
    assert audit_model(compiled, theta, [0], rng) == frozenset()


def run_examples(examples):
    @settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        suppress_health_check=HealthCheck,
        phases=[Phase.generate],  # a model takes seconds, too long to shrink a failure
    )
    @given(distributions, means)
    def test(distribution, mean):
        with np.errstate(all="ignore"), pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            check_against_pymc(distribution, mean)

    return test


test_a_few_random_models = run_examples(10)
test_many_random_models = pytest.mark.slow(run_examples(60))
