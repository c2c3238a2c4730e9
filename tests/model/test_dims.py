"""Variables of ``pymc.dims`` that are expressions of a distribution, against SciPy and twins."""

import numpy as np
import pymc as pm
import pytest
from cases import run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.model.reading import read_model
from pymc_gof.statistics.discrepancy import build_pit

pytestmark = pytest.mark.filterwarnings("ignore:.*experimental:UserWarning")

COORDS = {"row": range(8), "column": range(3), "other": range(3)}
TABLE = ("row", "column")
Y = np.random.default_rng(0).normal(size=(8, 3))
X = np.linspace(0.5, 2, 8)
COVARIANCE = np.eye(3) + 0.5
PYMC = tuple(map(int, pm.__version__.split(".")[:2]))
needs_custom = pytest.mark.skipif(PYMC < (6, 5), reason="pymc.dims has CustomDist in PyMC 6.5")


@pytest.fixture
def pmd():
    import pymc.dims

    return pymc.dims


def label_dims(values, *dims):
    from pytensor.xtensor import as_xtensor

    return as_xtensor(np.asarray(values), dims=dims)


def compute_pit_at(model, value):
    """The PIT values at the only parameter's `value`. Both tests, and their audits, must run."""
    for test in (pm_gof.calibrated_pvalue, pm_gof.check_model):
        assert run_test(model, test=test, n_replicates=10).dataset["n_failed"] == 0
    compiled = read_model(model)
    pit = build_pit(compiled, 0, np.full((1, 1, 1), value), compiled.get_data_batch())
    return compiled.observed[0].pad_to_data_shape(pit.values[0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "y", "twin"),
    [
        (lambda pmd, m, **kw: pmd.Normal("y", m, 2, **kw), Y, lambda m: stats.norm(m, 2)),
        (
            lambda pmd, m, **kw: pmd.Weibull("y", 2, m, **kw),
            np.exp(Y / 2),
            lambda m: stats.weibull_min(2, scale=m),
        ),
        (
            lambda pmd, m, **kw: pmd.TruncatedNormal("y", m, 1, lower=0, **kw),
            np.exp(Y / 2),
            lambda m: stats.truncnorm(-m, np.inf, m),
        ),
    ],
)
def test_dims_that_need_a_transpose(pmd, family, y, twin):
    with pm.Model(coords=COORDS) as model:
        mean = pmd.HalfNormal("b") * label_dims(X, "row")
        family(pmd, mean, observed=label_dims(y, *TABLE), dims=TABLE)
    assert compute_pit_at(model, 0.7) == pytest.approx(twin(0.7 * X[:, None]).cdf(y))


@pytest.mark.slow
def test_a_censored_table(pmd):
    y, upper = np.minimum(Y, [0.2, 0.5, 1]), label_dims([0.2, 0.5, 1], "column")
    with pm.Model(coords=COORDS) as model:
        base = pmd.Normal.dist(pmd.Normal("b") * label_dims(X, "row"), 1)
        pmd.Censored("y", base, upper=upper, observed=label_dims(y, *TABLE), dims=TABLE)
    below = stats.norm.cdf(y, 0.7 * X[:, None])
    assert compute_pit_at(model, 0.7) == pytest.approx(np.where(y < Y, (below + 1) / 2, below))


@pytest.mark.slow
def test_events_get_censoring_times_as_in_plain_pymc(pmd):
    times = np.exp(Y.ravel())
    upper = np.where(np.arange(24) % 3, np.inf, times)
    with pm.Model(coords={"subject": range(24)}) as model:
        base, bound = pmd.LogNormal.dist(pmd.Normal("mu"), 1), label_dims(upper, "subject")
        pmd.Censored("y", base, upper=bound, observed=label_dims(times, "subject"), dims="subject")
    with pm.Model() as twin:
        pm.Censored("y", pm.LogNormal.dist(pm.Normal("mu"), 1), None, upper, observed=times)
    result, expected = (run_test(candidate, n_replicates=40) for candidate in (model, twin))
    assert "censoring_estimated" in [caveat.kind.value for caveat in result.caveats]
    assert result.null_distribution == pytest.approx(expected.null_distribution, rel=1e-6)


@pytest.mark.slow
def test_normal_vectors_along_the_first_axis(pmd):
    with pm.Model(coords=COORDS) as model:
        mean = pmd.Normal("b") * label_dims(np.ones(3), "column")
        covariance, y = label_dims(COVARIANCE, "column", "other"), label_dims(Y.T, "column", "row")
        pmd.MvNormal("y", mean, covariance, core_dims=("column", "other"), observed=y, dims=y.dims)
    whitened = np.linalg.solve(np.linalg.cholesky(COVARIANCE), Y.T - 0.7)
    assert compute_pit_at(model, 0.7) == pytest.approx(stats.norm.cdf(whitened))


@pytest.mark.slow
def test_a_categorical_latent_whose_categories_come_first(pmd):
    probabilities, means = np.array([X, np.ones(8), 1 / X]), np.array([-1.0, 0, 1])
    probabilities /= probabilities.sum(axis=0)
    with pm.Model(coords=COORDS) as model:
        label = pmd.Categorical(
            "label", label_dims(probabilities, "other", "row"), core_dims="other"
        )
        mean = pmd.Normal("b") + label_dims(means, "other").isel(other=label)
        pmd.Normal("y", mean, 1, observed=label_dims(Y, *TABLE), dims=TABLE)
    with pm.Model() as twin:
        label = pm.Categorical("label", probabilities.T)
        pm.Normal("y", (pm.Normal("b") + pm.math.constant(means)[label])[:, None], 1, observed=Y)
    assert read_model(model).structure.category_counts == (3, 0)
    result, expected = (run_test(candidate, n_replicates=10) for candidate in (model, twin))
    assert result.statistic == pytest.approx(expected.statistic, rel=1e-6)
    assert run_test(model, result.idata, test=pm_gof.check_model, n_replicates=20).pvalue > 0.05


@pytest.mark.slow
@needs_custom
@pytest.mark.parametrize("variant", ["dist", "expression", "dist and logp", "logp and logcdf"])
def test_a_custom_distribution(pmd, variant):
    def build_lognormal(mu, lengths):
        return pmd.LogNormal.dist(mu, 1, dim_lengths=lengths)

    def build_exp_of_normal(mu, lengths):
        return pmd.math.exp(pmd.Normal.dist(mu, 1, dim_lengths=lengths))

    def logp(y, mu):
        return -((pmd.math.log(y) - mu) ** 2 + np.log(2 * np.pi)) / 2 - pmd.math.log(y)

    def logcdf(y, mu):
        z = pmd.math.log(pmd.math.maximum(y, 1e-300)) - mu
        return pmd.math.log(pmd.math.erfc(-z / np.sqrt(2)) / 2)

    functions = {
        "dist": {"dist": build_lognormal},
        "expression": {"dist": build_exp_of_normal},
        "dist and logp": {"dist": build_lognormal, "logp": logp},
        "logp and logcdf": {"logp": logp, "logcdf": logcdf},
    }[variant]
    with pm.Model(coords=COORDS) as model:
        mean, y = (
            pmd.Normal("b") * label_dims([1.0, 0, -1], "column"),
            label_dims(np.exp(Y), *TABLE),
        )
        pmd.CustomDist("y", mean, **functions, observed=y, dims=TABLE)
    assert compute_pit_at(model, 0.7) == pytest.approx(stats.norm.cdf(Y, [0.7, 0, -0.7]))


@pytest.mark.slow
@needs_custom
def test_a_custom_prior_is_redrawn(pmd):
    def build_normal(mu, lengths):
        return pmd.Normal.dist(mu, 2, dim_lengths=lengths)

    with pm.Model(coords=COORDS) as model:
        effect = pmd.CustomDist("effect", pmd.Normal("mu"), dist=build_normal, dims="row")
        pmd.Normal("y", effect, 1, observed=label_dims(Y, *TABLE), dims=TABLE)
    drawn = read_model(model).redraw_variables(
        ("effect",), np.ones((100, 9)), np.random.default_rng(0)
    )
    assert stats.kstest(drawn[:, 1:].ravel(), stats.norm(1, 2).cdf).pvalue > 0.01
