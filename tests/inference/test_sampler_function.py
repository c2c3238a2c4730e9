"""``sampler=`` as a user-supplied function."""

import concurrent.futures
import multiprocessing
import signal
import sys
import time

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from cases import run_test
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.inference.importance import ImportanceEngine
from pymc_gof.model.copying import ModelTemplate
from pymc_gof.model.reading import read_model

Y = np.random.default_rng(3).normal(0.5, 1, 20)
PRIOR_SD = 2.0


def build_normal_mean():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, PRIOR_SD), 1, observed=pm.Data("values", Y))
    return model


def sample_exact_draws(y, shape, rng):
    precision = y.size + PRIOR_SD**-2
    return rng.normal(y.sum() / precision, precision**-0.5, shape)


def to_idata(**draws):
    variables = {name: (("chain", "draw", "k")[: x.ndim], x) for name, x in draws.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def sample_conjugate(shape=(2, 200), shift=0.0):
    def refit_model(model, seed):
        assert type(seed) is int
        y = model["values"].get_value()
        return to_idata(mu=shift + sample_exact_draws(y, shape, np.random.default_rng(seed)))

    return refit_model


def is_observed(model):
    return np.array_equal(model["values"].get_value(), Y)


def test_each_replicate_has_its_exact_posterior_and_no_builtin_engine_runs(monkeypatch):
    monkeypatch.delattr(ImportanceEngine, "refit_batch")
    model, recorded = build_normal_mean(), []

    def refit_model(copy, seed):
        assert copy is not model
        if not is_observed(copy):
            recorded.append(copy["values"].get_value())
        return sample_conjugate((3, 333))(copy, seed)

    def sum_squares(y, params, axis):
        return np.square(y - params["mu"]).mean(axis=axis)

    result = run_test(model, sampler=refit_model, statistic=sum_squares, n_replicates=30)
    data, precision = np.array([Y, *recorded[-30:]]), Y.size + PRIOR_SD**-2
    exact = np.square(data - data.sum(axis=1, keepdims=True) / precision).mean(1) + 1 / precision
    error = np.sqrt(2 / 999) / precision
    assert np.abs([result.statistic, *result.null_distribution] - exact).max() < 4.5 * error
    assert result.dataset.attrs["engines"] == "function(999)"
    assert result.idata["posterior"]["mu"].shape == (3, 333)
    assert is_observed(model)


@pytest.mark.slow
def test_p_is_that_of_the_builtin_engines():
    reference = run_test(build_normal_mean(), sampler=sample_conjugate((1, 1000)), n_replicates=500)
    builtin = run_test(build_normal_mean(), n_replicates=4000)
    assert abs(reference.pvalue - builtin.pvalue) < 3.5 * np.hypot(reference.mcse, builtin.mcse)
    assert stats.ks_2samp(reference.null_distribution, builtin.null_distribution).pvalue > 0.001


@pytest.mark.parametrize("shape", [(1, 1), pytest.param((3, 7), marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"test": pm_gof.check_model},
        {"test": pm_gof.parametric_bootstrap_pvalue, "estimate": "mean"},
    ],
)
def test_any_number_of_draws_serves_every_test(shape, options):
    result = run_test(
        build_normal_mean(), sampler=sample_conjugate(shape), n_replicates=12, **options
    )
    assert (result.dataset.attrs["engine"], result.n_failed) == ("function", 0)


def test_the_number_of_draws_may_vary():
    def refit_model(model, seed):
        return sample_conjugate((1, 300 + seed % 50))(model, seed)

    assert run_test(build_normal_mean(), sampler=refit_model, n_replicates=5).n_failed == 0


def raise_error(model, seed):
    raise RuntimeError("no luck")


BAD = [
    (raise_error, "RuntimeError: no luck"),
    (lambda model, seed: None, "returned None"),
    (lambda model, seed: xr.DataTree.from_dict({}), "no posterior group"),
    (lambda model, seed: to_idata(nu=np.zeros((1, 5))), r"missing the free variable\(s\) \['mu'\]"),
    (lambda model, seed: to_idata(mu=np.zeros((1, 5, 2))), r"'mu' has shape \(2,\)"),
    (lambda model, seed: to_idata(mu=np.zeros((1, 0))), "no draws of 'mu'"),
    (lambda model, seed: to_idata(mu=np.full((1, 5), np.nan)), "'mu' are not finite"),
]


@pytest.mark.parametrize(("bad", "cause"), BAD)
def test_a_function_that_fails_on_the_data_is_refused(bad, cause):
    with pytest.raises(pm_gof.Refusal, match=f"failed on the observed data.*{cause}") as caught:
        run_test(build_normal_mean(), sampler=bad)
    assert caught.value.__cause__ is not None
    assert "idata=None" not in str(caught.value)


def build_failing_sampler(bad, failed_seeds):
    def refit_model(model, seed):
        if not is_observed(model) and model["values"].get_value()[0] > 1:
            failed_seeds.append(seed)
            return bad(model, seed)
        return sample_conjugate((1, 20))(model, seed)

    return refit_model


@pytest.mark.parametrize("test", [pm_gof.calibrated_pvalue, pm_gof.check_model])
@pytest.mark.parametrize(
    ("bad", "cause"), [BAD[0], *(pytest.param(*item, marks=pytest.mark.slow) for item in BAD[1:])]
)
def test_a_failed_refit_is_retried_counted_and_reported(bad, cause, test):
    seeds = []
    with pytest.warns(pm_gof.RefitWarning, match=f"refits failed.*{cause}"):
        result = run_test(
            build_normal_mean(),
            test=test,
            sampler=build_failing_sampler(bad, seeds),
            n_replicates=20,
        )
    assert 0 < 2 * result.n_failed <= len(seeds) == len(set(seeds))


def test_a_retry_that_succeeds_is_no_failure():
    calls = []

    def fail_on_alternate_calls(model, seed):
        calls.append(seed)
        return None if len(calls) % 2 else sample_conjugate((1, 20))(model, seed)

    assert (
        run_test(build_normal_mean(), sampler=fail_on_alternate_calls, n_replicates=5).n_failed == 0
    )


@pytest.mark.parametrize("test", [pm_gof.calibrated_pvalue, pm_gof.check_model])
def test_a_function_that_fails_on_every_replicate_is_refused(test):
    def refit_model(model, seed):
        return (sample_conjugate((1, 20)) if is_observed(model) else raise_error)(model, seed)

    with pytest.raises(pm_gof.Refusal, match=r"refits failed.*no luck"):
        run_test(build_normal_mean(), test=test, sampler=refit_model, n_replicates=12)


@pytest.mark.parametrize("swallows", [False, True])
def test_an_interrupt_passes_through(swallows):
    def refit_model(model, seed):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if not swallows:
                raise
        return sample_conjugate()(model, seed)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_test(build_normal_mean(), sampler=refit_model, n_replicates=5)
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("options", [{"sampler_kwargs": {"draws": 9}}, {"estimate": "mle"}])
def test_options_that_a_function_would_ignore_are_refused(options):
    with pytest.raises(pm_gof.Refusal, match="would not be used"):
        run_test(build_normal_mean(), sampler=sample_conjugate(), **options)


def test_idata_may_disagree_with_the_function_but_not_with_the_model():
    model = build_normal_mean()
    run_test(
        model, sample_conjugate()(model, 1), sampler=sample_conjugate((1, 200), 0.3), n_replicates=3
    )
    with pytest.raises(pm_gof.Refusal, match="idata does not match"):
        run_test(
            model, sample_conjugate(shift=1)(model, 1), sampler=sample_conjugate(), n_replicates=3
        )


def test_calls_are_serialized_and_never_see_the_callers_model():
    running, overlaps = [], []

    def refit_model(copy, seed):
        running.append(seed)
        time.sleep(0.001)
        overlaps.append(len(running) > 1 or pm.Model.get_context(error_if_none=False) is model)
        running.pop()
        return sample_conjugate((1, 20))(copy, seed)

    with build_normal_mean() as model:
        one, three = (
            run_test(None, sampler=refit_model, n_replicates=8, cores=cores) for cores in (1, 3)
        )
    assert not any(overlaps)
    assert np.array_equal(one.null_distribution, three.null_distribution)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dask", "processes"])
def test_other_processes_give_the_same_result_and_the_errors_text(kind):
    if kind == "dask":
        import distributed

        executor = distributed.Client(n_workers=1, threads_per_worker=2, dashboard_address=None)
    else:
        executor = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def refit_model(model, seed):
        pm.logp(model["y"], Y)  # the worker must know the density of the CustomDist
        return build_failing_sampler(raise_error, [])(model, seed)

    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Normal("mu", 0, PRIOR_SD),
            logp=lambda value, mu: pm.logp(pm.Normal.dist(mu), value),
            logcdf=lambda value, mu: pm.logcdf(pm.Normal.dist(mu), value),
            random=lambda mu, rng, size: rng.normal(mu, 1, size),
            observed=pm.Data("values", Y),
        )
    options = {"sampler": refit_model, "n_replicates": 20}
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    with executor, pytest.warns(pm_gof.RefitWarning, match="no luck"):
        remote_result = run_test(model, executor=executor, cores=None, **options)
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])
    with pytest.warns(pm_gof.RefitWarning, match="no luck"):
        local_result = run_test(model, **options)
    np.testing.assert_allclose(remote_result.null_distribution, local_result.null_distribution)


@pytest.mark.slow
@pytest.mark.parametrize("test", [pm_gof.calibrated_pvalue, pm_gof.check_model])
def test_a_checkpoint_resumes_with_the_same_function_alone(test, tmp_path):
    model, options = build_normal_mean(), {"test": test, "stop_level": None}
    integers = run_test(model, sampler=sample_conjugate(), n_replicates=20, **options)
    options["checkpoint"] = tmp_path / "run.npz"
    run_test(model, sampler=sample_conjugate(), n_replicates=12, **options)
    assert "0x" not in np.load(options["checkpoint"])["header"].item()
    for other in (sample_conjugate(shift=0.5), sample_conjugate((1, 50)), "auto"):
        with pytest.raises(pm_gof.Refusal, match="belongs to another"):
            run_test(model, sampler=other, n_replicates=20, **options)
    assert (
        run_test(model, sampler=sample_conjugate(), n_replicates=20, **options).pvalue
        == integers.pvalue
    )


@pytest.mark.slow
def test_a_function_that_differs_only_on_replicates_cannot_resume(tmp_path):
    def other(model, seed):
        return sample_conjugate(shift=0 if is_observed(model) else 1)(model, seed)

    run_test(
        build_normal_mean(),
        sampler=sample_conjugate(),
        n_replicates=5,
        checkpoint=tmp_path / "run.npz",
    )
    with pytest.raises(pm_gof.Refusal, match="first replicates come out differently"):
        run_test(
            build_normal_mean(), sampler=other, n_replicates=9, checkpoint=tmp_path / "run.npz"
        )


@pytest.mark.slow
def test_a_study_fits_each_sample_by_the_function():
    samples = set()

    def refit_model(model, seed):
        samples.add(model["values"].get_value()[0])
        return sample_conjugate((1, 5))(model, seed)

    options = {"n_samples": 2, "n_replicates": 5, "random_seed": 1, "progressbar": False}
    pm_gof.rejection_study(build_normal_mean(), params={"mu": 0}, sampler=refit_model, **options)
    assert len(samples) > 2 * 5 and Y[0] not in samples


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(samples|draws) per chain", "ignore:.*R-hat")
def test_pm_sample_refits_the_replicates():
    gaps = []

    def refit_model(model, seed):
        options = {"chains": 1, "tune": 10, "draws": 40, "compute_convergence_checks": False}
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            step = pm.Slice(model=model)
            idata = pm.sample(
                model=model, step=step, random_seed=seed, progressbar=False, **options
            )
        y = idata["observed_data"]["y"].values
        gaps.append(float(idata["posterior"]["mu"].mean()) - y.sum() / (y.size + PRIOR_SD**-2))
        return idata

    assert run_test(build_normal_mean(), sampler=refit_model, n_replicates=4, cores=2).n_failed == 0
    assert abs(np.mean(gaps)) < 4 * stats.sem(gaps) < 0.05


def build_container_model():
    """Containers of integers, behind a logarithm and read as a covariate; missing values."""
    with pm.Model(coords={"row": list("abcd")}) as model:
        mu, counts = pm.Normal("mu", initval=0.3), np.array([1, 2, 3, 5])
        pm.Poisson("k", pm.math.exp(mu), observed=pm.Data("floats", 1.0 * counts), dims="row")
        integers = pm.Data("whole", counts + 1, dims="row")
        pm.Normal("a", mu, observed=integers, shape=integers.shape)
        pm.Normal("b", mu, observed=pm.math.log(pm.Data("raw", counts + 0.5)))
        both = pm.Data("both", counts - 0.5)
        pm.Normal("c", mu, observed=both)
        pm.Normal("d", mu * both, observed=counts / 7)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("e", mu, observed=[0.1, np.nan, 0.4, 2.0], dims="row")
    return model


def build_censored_model():
    times = np.exp(Y)
    with pm.Model() as model:
        upper = np.where(np.arange(Y.size) % 2, times, np.inf)
        pm.Censored("y", pm.LogNormal.dist(pm.Normal("mu")), None, upper, observed=times)
    return model


def build_bambi_model():
    bambi = pytest.importorskip("bambi")
    model = bambi.Model("y ~ x", pd.DataFrame({"y": Y, "x": np.arange(Y.size)}))
    model.build()
    return model


@pytest.mark.slow
@pytest.mark.parametrize("build", [build_container_model, build_censored_model, build_bambi_model])
def test_a_copy_has_the_posterior_of_the_replicate(build):
    users_model, rng = build(), np.random.default_rng(1)
    model = read_model(users_model)
    draws = model.sample_near_initial_point(4, rng)
    replicate = model.simulate_datasets(draws[:1], rng)
    copy = ModelTemplate.from_model(model).copy_with_data([values[0] for values in replicate])
    copied, points = read_model(copy), model.unconstrain_draws(draws[None])
    assert not any(y.has_imputed_censoring_times for y in copied.observed)
    expected = model.evaluate_log_density(points, replicate)
    np.testing.assert_allclose(
        copied.evaluate_log_density(points, copied.get_data_batch()), expected
    )
    assert (copied.coords, copy.named_vars_to_dims.get("k")) == (model.coords, model.dims.get("k"))
    for before, after in zip(model.observed, read_model(users_model).observed, strict=True):
        assert np.array_equal(before.values, after.values)
    if build is build_container_model:
        assert np.array_equal(copy["floats"].get_value(), replicate[0][0])
        assert [item.name for item in copy.data_vars] == ["floats", "both"]


@pytest.mark.slow
def test_frequency_weights_are_refused():
    bambi = pytest.importorskip("bambi")
    table = pd.DataFrame({"y": [0, 1, 2, 3], "w": [5, 9, 4, 2]})
    model = bambi.Model("weighted(y, w) ~ 1", table, family="poisson")
    model.build()
    with pytest.raises(pm_gof.Refusal, match="frequency weights"):
        run_test(model, sampler=sample_conjugate())


@pytest.mark.parametrize("test", [pm_gof.calibrated_pvalue, pm_gof.check_model])
def test_no_residuals_are_made_from_a_failed_fit_of_the_data(test):
    n_replicates_seen = 0

    def fail_after_limit(model, seed):
        nonlocal n_replicates_seen
        n_replicates_seen += not is_observed(model)
        if is_observed(model) and n_replicates_seen >= 40:
            raise MemoryError("none left")
        return sample_conjugate((1, 1))(model, seed)

    with pytest.raises(pm_gof.Refusal, match=r"could not be fitted.*none left"):
        run_test(
            build_normal_mean(),
            test=test,
            sampler=fail_after_limit,
            n_replicates=40,
            stop_level=None,
        )
