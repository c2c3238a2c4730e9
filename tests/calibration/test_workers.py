"""One seed gives one answer on any workers, and whatever state the compile cache is in."""

import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from cases import build_normal_model, build_paper_gamma, read_reference_data, read_table, run_test
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.calibration.checkpoint import concatenate_results
from pymc_gof.calibration.refitter import Refitter
from pymc_gof.calibration.workers import WorkerPool

Y = read_reference_data("gamma-true-12")


def build_censored_counts():
    with pm.Model() as model:
        base = pm.NegativeBinomial.dist(mu=pm.Gamma("mu", 5, 1), alpha=3)
        pm.Censored("y", base, lower=None, upper=8, observed=[0, 2, 3, 3, 5, 8, 8, 1, 4])
    return model


def build_custom_model():
    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Normal("mu"),
            dist=lambda mu, size: mu + 0.2 * pm.Normal.dist(size=size),
            observed=Y,
        )
    return model


CASES = [
    (lambda: pm_gof.gamma_model(Y), {"n_replicates": 700}),
    (
        lambda: build_normal_model(Y),
        {
            "n_replicates": 300,
            "statistic": ["ad", lambda y, params, axis: y.max(axis) - params["mu"][:, 0]],
        },
    ),
    (lambda: build_normal_model(Y), {"n_replicates": 600, "estimate": "mle", "stop_level": 0.05}),
    (build_censored_counts, {"n_replicates": 200}),
    (build_custom_model, {"n_replicates": 200}),
]


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same_answer(model, options, **workers):
    result, expected = run_test(model, **options | workers), run_test(model, **options)
    assert np.array_equal(result.null_distribution, expected.null_distribution)
    assert result.pvalue == expected.pvalue


@pytest.mark.slow
@pytest.mark.parametrize(("build", "options"), CASES)
def test_threads(build, options):
    assert_same_answer(build(), options, cores=3)
    with ThreadPoolExecutor(2) as executor:
        assert_same_answer(build(), options, cores=None, executor=executor)


@given(st.integers(0, 700), st.integers(1, 3))
@settings(max_examples=25, deadline=None, derandomize=True)
def test_bundled_calls_all_come_back_in_order(count, n_workers):
    calls = (f"{i} x" for i in range(count))
    with ThreadPoolExecutor(n_workers) as pool, WorkerPool(None, pool) as workers:
        assert list(workers.map(str.split, calls)) == [[str(i), "x"] for i in range(count)]


def test_short_calls_share_a_task():
    class CountingExecutor(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    with CountingExecutor(2) as pool, WorkerPool(None, pool) as workers:
        assert len(list(workers.map(str.split, ["x"] * 20_000))) == 20_000
    assert pool.tasks < 10_000


class FirstTaskExecutor:
    """Has only `submit`. It runs the first task, and then Ctrl-C interrupts any wait."""

    def __init__(self):
        self.futures = []

    def submit(self, function, *arguments):
        def interrupt_wait(timeout=None):
            raise KeyboardInterrupt

        future = Future()
        if self.futures:
            future.result = interrupt_wait
        else:
            future.set_result(function(*arguments))
        self.futures.append(future)
        return future


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_an_early_stop_or_ctrl_c_cancels_the_pending_tasks(is_interrupted):
    executor = FirstTaskExecutor()
    with WorkerPool(None, executor) as workers:
        results = workers.map(str.split, itertools.repeat("x"))
        assert next(results) == ["x"]
        if is_interrupted:
            with pytest.raises(KeyboardInterrupt):
                next(results)
        else:
            results.close()
    assert len(executor.futures) > 1
    assert all(future.cancelled() for future in executor.futures[1:])


def test_threads_consume_items_lazily_and_keep_their_order():
    indices = itertools.count()
    with WorkerPool(2, None) as workers:
        results = workers.map(lambda index: ([index],), indices)
        assert list(itertools.islice(results, 20)) == [([index],) for index in range(20)]
        results.close()
    assert next(indices) <= 20 + 2 * 2


@pytest.mark.slow
def test_nuts_on_threads():
    options = {"sampler": "nuts", "n_replicates": 12}
    assert_same_answer(
        build_paper_gamma(read_reference_data("gamma-on-weibull-24")), options, cores=2
    )


@pytest.mark.slow
def test_spawned_processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        for build, options in CASES:
            assert_same_answer(build(), options, cores=None, executor=executor)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "importance", "metropolis"])
def test_a_refit_does_not_depend_on_its_batch(sampler, monkeypatch):
    model, options = pm_gof.gamma_model(Y), {"sampler": sampler, "n_replicates": 6}
    expected, original = run_test(model, **options), Refitter.compute_mean_statistics

    def refit_individually(self, batch, n_curves):
        return concatenate_results(original(self, batch[i : i + 1], 1) for i in range(len(batch)))

    monkeypatch.setattr(Refitter, "compute_mean_statistics", refit_individually)
    np.testing.assert_allclose(
        run_test(model, **options).null_distribution, expected.null_distribution, 1e-9
    )


@pytest.mark.slow
def test_dask(client):
    for build, options in CASES:
        assert_same_answer(build(), options, cores=None, executor=client)


@pytest.mark.slow
def test_studies_and_scans_on_dask(client):
    def run_study_and_scan(**workers):
        shared = {"n_replicates": 300, "random_seed": 1, "progressbar": False, **workers}
        study = pm_gof.rejection_study(
            build_normal_model(Y), generator=stats.t(3), n_samples=4, **shared
        )
        return study.dataset, pm_gof.threshold_scan(
            read_table("danish.csv").loss, [5, 10], **shared
        ).dataset

    for actual, expected in zip(
        run_study_and_scan(executor=client), run_study_and_scan(cores=1), strict=True
    ):
        assert actual.identical(expected)


@pytest.mark.slow
def test_a_dask_worker_is_killed_mid_run(client, tmp_path):
    parent_pid, marker, calls = os.getpid(), tmp_path / "killed", []

    def kill_worker_once(y, params, axis):
        calls.append(None)
        if os.getpid() != parent_pid and len(calls) > 3 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return y.max(axis) * params["beta"][:, 0]

    model, options = pm_gof.gamma_model(Y), {"statistic": kill_worker_once, "n_replicates": 5000}
    assert_same_answer(model, options, cores=None, executor=client)
    assert marker.exists()


SCRIPT = """
import multiprocessing
import pymc as pm
import pytensor.tensor as pt
import pymc_gof as pm_gof

multiprocessing.set_start_method("spawn")
with pm.Model():
    mu = pm.Normal("mu", 0, 3)
    mean = pt.sort(pt.stack([mu, mu - 1]))[1]
    pm.Normal("y", mean, 1, observed=[0.1, -0.4, 1.2, 2.0])
    for sampler in ("auto", "nuts"):
        result = pm_gof.calibrated_pvalue(
            sampler=sampler, n_replicates=6, cores=2, random_seed=1, progressbar=False
        )
        print(result.statistic)
"""


@pytest.mark.slow
def test_a_shared_corrupt_or_unwritable_compile_cache(tmp_path):
    """The script has no __main__ guard. Its sort is not supported by the JIT, so needs Numba."""
    script, cache_directory = tmp_path / "analysis.py", tmp_path / "cache"
    script.write_text(SCRIPT)

    def start_script(cache):
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, script], env=environment, **pipes)

    first, second = [
        process.communicate()
        for process in (start_script(cache_directory), start_script(cache_directory))
    ]
    assert len(first[0].split()) == 2, first[1]
    assert first[0] == second[0], second[1]

    compiled = list(cache_directory.rglob("*.nb[ic]"))
    assert compiled
    for path in compiled:
        os.truncate(path, path.stat().st_size // 2)
    # No one, not even root, can make a directory inside a file.
    corrupt, unwritable = [
        process.communicate()
        for process in (start_script(cache_directory), start_script(script / "x"))
    ]
    assert corrupt[0] == first[0], corrupt[1]
    assert "cache is damaged" in corrupt[1]
    assert unwritable[0] == first[0] or str(script / "x") in unwritable[1], unwritable[1]
