"""Series and multivariate distributions, against conditionals computed with SciPy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import assert_same_null, assert_same_pvalue, run_test, run_test_without_warnings
from scipy import integrate, signal, stats

from pymc_gof.model.audit import audit_model
from pymc_gof.model.reading import read_model
from pymc_gof.statistics.discrepancy import build_pit

RNG = np.random.default_rng(0)
X, TABLE = RNG.normal(size=12), RNG.normal(size=(4, 3))
COV = np.array([[2.0, 0.9, -0.4], [0.9, 1.0, 0.1], [-0.4, 0.1, 1.5]])
ROWS = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
COUNTS = np.array([[3, 0, 7], [4, 4, 2], [10, 0, 0], [1, 6, 3]])
PROPORTIONS, WEIGHTS = RNG.dirichlet([2, 3, 4], 4), np.array([0.2, 0.3, 0.5])
# Each case has one free parameter, `s`, and is evaluated at this value of it.
S = 0.7
normal_cdf = stats.norm.cdf


def compute_pit_by_regression(y, cov):
    """Compute PIT values of centered normal vectors, by regression on the preceding components."""
    result = np.empty(y.shape)
    for j in range(len(cov)):
        slopes = np.linalg.solve(cov[:j, :j], cov[:j, j])
        result[..., j] = normal_cdf(
            y[..., j], y[..., :j] @ slopes, np.sqrt(cov[j, j] - cov[j, :j] @ slopes)
        )
    return result


def compute_pit_by_integration(row, j):
    def compute_density(x):
        return stats.multivariate_t.pdf([*row[:j], x], shape=S * COV[: j + 1, : j + 1], df=4)

    return (
        integrate.quad(compute_density, -np.inf, row[j])[0]
        / integrate.quad(compute_density, -np.inf, np.inf)[0]
    )


def compute_pit_by_enumeration(pmf):
    """Compute mid-PIT values of the first two counts, from the joint probabilities."""
    joint = np.array(
        [[pmf([a, b, 10 - a - b]) if a + b < 11 else 0 for b in range(11)] for a in range(11)]
    )

    def compute_mid_pit(masses, k):
        return (masses[:k].sum() + masses[k] / 2) / masses.sum()

    return [
        [compute_mid_pit(joint.sum(axis=1), a), compute_mid_pit(joint[a], b)] for a, b, _ in COUNTS
    ]


def compute_garch_stds(y):
    variances = [1.5**2]
    for value in y[:-1]:
        variances.append(0.2 + 0.1 * value**2 + S * variances[-1])
    return np.sqrt(variances)


def build_ar2_scan(start, s):
    """Build an AR(2) with a covariate and Student errors, after the two values `start`."""

    def build_step(x, older, old, rng, s):
        rng, noise = pm.StudentT.dist(5, sigma=s, rng=rng).owner.outputs
        return x + s * old - 0.2 * older + noise, rng

    rng, states = pytensor.shared(np.random.default_rng()), {"initial": start, "taps": [-2, -1]}
    return pytensor.scan(
        build_step, [pt.as_tensor(TIMES)], [states, rng], [s], return_updates=False
    )[0]


def build_arma_scan(s, size):
    def build_step(old, older_error, old_error, rng, s):
        mean = 0.5 * old + s * old_error - 0.1 * older_error
        rng, new = pm.Normal.dist(mean, s, rng=rng).owner.outputs
        return new, new - mean, rng

    errors = {"initial": pt.zeros(2), "taps": [-2, -1]}
    states = [pt.zeros(()), errors, pytensor.shared(np.random.default_rng())]
    return pytensor.scan(build_step, None, states, [s], n_steps=12, return_updates=False)[0]


def build_walk_with_start(s, size):
    return pt.concatenate([pm.Normal.dist(1)[None], pm.Laplace.dist(0, s, shape=11)]).cumsum()


TIMES = np.linspace(0, 1, 10)
AR2_SCAN_PIT = stats.t.cdf(X[2:], 5, TIMES + S * X[1:-1] - 0.2 * X[:-2], S)
WIDE = {"init_dist": pm.Normal.dist(0, 100)}

CASES = {
    "AR": (
        lambda s: pm.AR("y", [0.3, s, -0.2], s, constant=True, **WIDE, observed=X),
        lambda: normal_cdf(X[2:], 0.3 + S * X[1:-1] - 0.2 * X[:-2], S),
    ),
    "AR with a flat start": (
        lambda s: pm.AR("y", [s], 2, init_dist=pm.Flat.dist(), observed=X),
        lambda: normal_cdf(X[1:], S * X[:-1], 2),
    ),
    "several AR with a modeled start": (
        lambda s: pm.AR("y", [s], [1, 2, 3], init_dist=pm.Normal.dist(0, s), observed=TABLE.T),
        lambda: (
            np.vstack(
                [normal_cdf(TABLE[0], 0, S), normal_cdf(TABLE[1:], S * TABLE[:-1], [1, 2, 3])]
            ).T
        ),
    ),
    "a regression with AR errors": (
        lambda s: pm.CustomDist(
            "y",
            s,
            dist=lambda s, size: s * TIMES + pm.AR.dist([s], 2, **WIDE, shape=10),
            observed=X[2:],
        ),
        lambda: normal_cdf(signal.lfilter([1, -S], [1], X[2:] - S * TIMES), 0, [100, *[2] * 9]),
    ),
    "several walks": (
        lambda s: pm.GaussianRandomWalk("y", [0, 1, 2], s, **WIDE, observed=TABLE.T),
        lambda: normal_cdf(np.diff(TABLE, axis=0), [0, 1, 2], S).T,
    ),
    "a walk with a modeled start": (
        lambda s: pm.RandomWalk(
            "y", init_dist=pm.Normal.dist(s), innovation_dist=pm.Laplace.dist(0, s), observed=X
        ),
        lambda: [normal_cdf(X[0], S), *stats.laplace.cdf(np.diff(X), 0, S)],
    ),
    "a multivariate walk": (
        lambda s: pm.MvGaussianRandomWalk(
            "y", np.zeros(3), cov=s * COV, init_dist=pm.MvNormal.dist(0, COV), observed=TABLE
        ),
        lambda: compute_pit_by_regression(np.diff(TABLE, axis=0), S * COV),
    ),
    "GARCH11": (
        lambda s: pm.GARCH11("y", 0.2, 0.1, s, 1.5, observed=X),
        lambda: normal_cdf(X, 0, compute_garch_stds(X)),
    ),
    "EulerMaruyama": (
        lambda s: pm.EulerMaruyama("y", 0.5, lambda x, s: (-s * x, s), [s], **WIDE, observed=X),
        lambda: normal_cdf(X[1:], X[:-1] * (1 - S / 2), S * 0.5**0.5),
    ),
    "a scan": (
        lambda s: pm.CustomDist(
            "y", s, dist=lambda s, size: build_ar2_scan(pt.as_tensor(X[:2]), s), observed=X[2:]
        ),
        lambda: AR2_SCAN_PIT,
    ),
    "a scan with a hidden state": (
        lambda s: pm.CustomDist("y", s, dist=build_arma_scan, observed=X),
        lambda: normal_cdf(signal.lfilter([1, -0.5], [1, S, -0.1], X), 0, S),
    ),
    "a cumsum with its own start": (
        lambda s: pm.CustomDist("y", s, dist=build_walk_with_start, observed=X),
        lambda: [normal_cdf(X[0], 1), *stats.laplace.cdf(np.diff(X), 0, S)],
    ),
    "MvNormal": (
        lambda s: pm.MvNormal("y", [s, 0, 1], s * COV, observed=TABLE),
        lambda: compute_pit_by_regression(TABLE - [S, 0, 1], S * COV),
    ),
    "MvNormal by its precision": (
        lambda s: pm.MvNormal("y", 0, tau=s * np.linalg.inv(COV), observed=TABLE[0]),
        lambda: compute_pit_by_regression(TABLE[0], COV / S),
    ),
    "MvStudentT": (
        lambda s: pm.MvStudentT("y", 4, mu=np.zeros(3), scale=s * COV, observed=TABLE[:1]),
        lambda: [compute_pit_by_integration(TABLE[0], j) for j in range(3)],
    ),
    "MatrixNormal": (
        lambda s: pm.MatrixNormal("y", 0 * TABLE, rowcov=ROWS, colcov=s * COV, observed=TABLE),
        lambda: compute_pit_by_regression(TABLE.ravel(), np.kron(ROWS, S * COV)),
    ),
    "KroneckerNormal": (
        lambda s: pm.KroneckerNormal("y", 0 * X, covs=[ROWS, COV], sigma=s, observed=X),
        lambda: compute_pit_by_regression(X, np.kron(ROWS, COV) + S**2 * np.eye(12)),
    ),
    "Multinomial": (
        lambda s: pm.Multinomial("y", 10, pt.stack([s / 2, 1 - s, s / 2]), observed=COUNTS),
        lambda: compute_pit_by_enumeration(stats.multinomial(10, [S / 2, 1 - S, S / 2]).pmf),
    ),
    "OrderedMultinomial": (
        lambda s: pm.OrderedMultinomial("y", s, np.array([0.0, 1.0]), 10, observed=COUNTS),
        lambda: compute_pit_by_enumeration(
            stats.multinomial(10, np.diff(stats.logistic.cdf([-np.inf, 0, 1, np.inf], S))).pmf
        ),
    ),
    "DirichletMultinomial": (
        lambda s: pm.DirichletMultinomial("y", 10, s * WEIGHTS, observed=COUNTS),
        lambda: compute_pit_by_enumeration(stats.dirichlet_multinomial(S * WEIGHTS, 10).pmf),
    ),
    "Dirichlet": (
        lambda s: pm.Dirichlet("y", s * 10 * WEIGHTS, observed=PROPORTIONS),
        lambda: stats.beta.cdf(
            PROPORTIONS[:, :2] / (1 - PROPORTIONS[:, :1] * [0, 1]), [2 * S, 3 * S], [8 * S, 5 * S]
        ),
    ),
}


def compile_case(name):
    with pm.Model() as model:
        CASES[name][0](pm.Uniform("s"))
    return read_model(model)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * ("scan" in n or "precision" in n)) for n in CASES],
)
def test_pit_values_are_those_of_the_conditional_distributions(name):
    model = compile_case(name)
    with np.errstate(all="ignore"):
        result = build_pit(
            model, 0, np.tile([[[0.4], [S]]], (3, 1, 1)), model.get_data_batch(3)
        ).values
    np.testing.assert_allclose(result[2, 1], np.ravel(CASES[name][1]()), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_conditional_distributions_are_those_of_the_density_and_of_the_replicates(name):
    rng = np.random.default_rng(1)
    with np.errstate(all="ignore"):
        unusable_cdfs = audit_model(compile_case(name), rng.uniform(0.5, 0.8, (50, 1)), [0], rng)
    assert not unusable_cdfs


def assert_same_test(joint, reference):
    first, second = (
        run_test_without_warnings(model, n_replicates=600) for model in (joint, reference)
    )
    error = np.hypot(first.dataset["statistic_mcse"], second.dataset["statistic_mcse"])
    assert abs(first.statistic - second.statistic) < 4 * error
    assert_same_null(first, second)
    assert_same_pvalue(first, second.pvalue, second.mcse)


SAMPLE = RNG.standard_t(5, 40)
POISSON_COUNTS = RNG.poisson(3, 40)
EQUIVALENT_MODELS = {
    "a diagonal MvNormal": (
        lambda s: pm.MvNormal("y", 0, s**2 * np.eye(2), observed=SAMPLE.reshape(20, 2)),
        lambda s: pm.Normal("y", 0, s, observed=SAMPLE),
    ),
    "a walk": (
        lambda s: pm.GaussianRandomWalk("y", 0, s, **WIDE, observed=np.cumsum([579, *SAMPLE])),
        lambda s: pm.Normal("y", 0, s, observed=SAMPLE),
    ),
    "a floored exponential": (
        lambda s: pm.CustomDist(
            "y",
            s,
            dist=lambda s, size: pt.floor(pm.Exponential.dist(s, size=size)),
            observed=POISSON_COUNTS,
        ),
        lambda s: pm.Geometric("y", 1 - pt.exp(-s), observed=POISSON_COUNTS + 1),
    ),
    "two categories": (
        lambda s: pm.Multinomial(
            "y", 12, pt.stack([s, 1]) / (1 + s), observed=np.c_[POISSON_COUNTS, 12 - POISSON_COUNTS]
        ),
        lambda s: pm.Binomial("y", 12, s / (1 + s), observed=POISSON_COUNTS),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EQUIVALENT_MODELS)
def test_a_joint_distribution_gives_the_test_of_an_equivalent_model(name):
    models = pm.Model(), pm.Model()
    for model, build in zip(models, EQUIVALENT_MODELS[name], strict=True):
        with model:
            build(pm.HalfNormal("s", 2))
    assert_same_test(*models)


def test_a_start_without_parameters_is_fixed_and_has_no_pit_value():
    model = compile_case("AR")
    [replicates] = model.simulate_datasets(np.full((5, 1), S), np.random.default_rng(1))
    assert (replicates[:, :2] == X[:2]).all() and np.ptp(replicates[:, 2:], axis=0).all()
    with pm.Model() as fixed:
        CASES["AR"][0](S)
    stored = run_test(fixed, n_replicates=60).dataset["observed_pit_y"]
    np.testing.assert_allclose(stored, [np.nan, np.nan, *CASES["AR"][1]()])


def test_groups_and_neighbors_follow_the_axis_of_time():
    steps, options = RNG.normal(size=(2, 15)), {"statistic": "autocorrelation", "n_replicates": 5}
    with pm.Model() as walks:
        pm.GaussianRandomWalk("y", **WIDE, observed=np.cumsum(np.c_[[5, 9], steps], axis=1))
    with pm.Model() as reference:
        pm.Normal("y", observed=steps.T)
    for by, reference_by in [(None, None), ([["a"], ["b"]], [["a", "b"]])]:
        expected = run_test(reference, by=reference_by, **options).statistic
        np.testing.assert_allclose(run_test(walks, by=by, **options).statistic, expected)


@pytest.mark.parametrize(
    ("rounding", "upper_offset"), [(pt.floor, 1), (pt.round, 0.5), (pt.ceil, 0)]
)
def test_a_rounded_distribution_has_the_tails_at_the_ends_of_its_interval(rounding, upper_offset):
    def build_rounded_weibull(s, size):
        return rounding(pm.Weibull.dist(s, 3, size=size))

    with pm.Model() as model:
        pm.CustomDist("y", pm.Uniform("s"), dist=build_rounded_weibull, observed=POISSON_COUNTS + 1)
    model = read_model(model)
    pit, distribution = (
        build_pit(model, 0, np.array([[[S]]]), model.get_data_batch()),
        stats.weibull_min(S, 0, 3),
    )
    np.testing.assert_allclose(
        pit.upper_endpoint_logs[1][0, 0], distribution.logsf(POISSON_COUNTS + 1 + upper_offset)
    )
    np.testing.assert_allclose(
        pit.lower_endpoint_logs[1][0, 0], distribution.logsf(POISSON_COUNTS + upper_offset)
    )


def test_a_custom_statistic_gets_the_pit_values_in_the_shape_of_the_data():
    def sum_second_column(y, params, pit):
        assert np.isnan(pit[:, 2]).all()
        return pit[:, 1].sum()

    with pm.Model() as model:
        CASES["Multinomial"][0](S)
    expected = np.array(CASES["Multinomial"][1]())[:, 1].sum()
    assert run_test(model, statistic=sum_second_column, n_replicates=5).statistic == pytest.approx(
        expected
    )
