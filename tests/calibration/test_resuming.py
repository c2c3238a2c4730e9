"""A checkpoint resumes where the code rounds differently, and that of another run is refused."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from cases import build_normal_model, run_test

import pymc_gof as pm_gof
from pymc_gof.calibration import pilot
from pymc_gof.inference import hamiltonian_kernel
from pymc_gof.inference.library_samplers import NutsEngine
from pymc_gof.model.compiled import CompiledModel

GROUP = np.repeat(np.arange(30), 6)
NOISE, Z, OTHER_Z = np.random.default_rng(0).normal(size=(3, 180))
Y = NOISE + np.random.default_rng(1).normal(size=30)[GROUP]
both_tests = pytest.mark.parametrize("test", [pm_gof.calibrated_pvalue, pm_gof.check_model])


def build_hierarchy(y=Y, scale=1.0):
    with pm.Model() as model:
        effects = pm.Normal("a", pm.Normal("mu"), pm.HalfNormal("tau", scale), shape=30)
        pm.Normal("y", effects[GROUP], pm.HalfNormal("sigma"), observed=y)
    return model


def read_statistics(path):
    with np.load(path) as archive:
        return archive["records"]["value"]


@pytest.fixture
def perturb_chains(monkeypatch):
    """Send every chain along another path, as other rounding would."""

    def apply_patches():
        nuts_chain, randomness = (
            NutsEngine.run_single_chain,
            hamiltonian_kernel._sample_trajectory_inputs,
        )

        def run_other_chain(self, data, start, seed):
            return nuts_chain(self, data, start, seed + 1)

        def sample_other_inputs(*args):
            for rng in args[-1]:
                rng.random()
            return randomness(*args)

        monkeypatch.setattr(NutsEngine, "run_single_chain", run_other_chain)
        monkeypatch.setattr(hamiltonian_kernel, "_sample_trajectory_inputs", sample_other_inputs)

    return apply_patches


@pytest.mark.slow
@both_tests
def test_a_run_resumes_though_its_fit_and_its_refits_take_other_paths(
    test, tmp_path, perturb_chains
):
    options = {"test": test, "checkpoint": tmp_path / "run.npz", "stop_level": None}
    first = run_test(build_hierarchy(), n_replicates=16, **options)
    finished = read_statistics(tmp_path / "run.npz")
    perturb_chains()
    last_digit = np.nextafter(Y, np.inf)
    for count, idata in ((20, None), (24, first.idata.copy())):
        result = run_test(build_hierarchy(last_digit), idata, n_replicates=count, **options)
        assert result.dataset["n_replicates"] == count
        assert np.array_equal(read_statistics(tmp_path / "run.npz")[:16], finished)
        assert result.idata["posterior"]["a"].equals(first.idata["posterior"]["a"])


@both_tests
def test_a_run_keeps_the_plan_of_its_first_pilot(test, tmp_path, monkeypatch):
    options = {"test": test, "checkpoint": tmp_path / "run.npz"}
    expected = run_test(build_normal_model(Y[:40]), test=test, n_replicates=40)
    run_test(build_normal_model(Y[:40]), n_replicates=20, **options)
    select_plan = pilot.select_engine_plan
    monkeypatch.setattr(
        pilot, "select_engine_plan", lambda *args: replace(select_plan(*args), engine=3)
    )
    assert run_test(build_normal_model(Y[:40]), n_replicates=40, **options).dataset.equals(
        expected.dataset
    )


def test_a_point_estimate_may_differ_by_rounding(tmp_path, monkeypatch):
    options = {"test": pm_gof.parametric_bootstrap_pvalue, "checkpoint": tmp_path / "run.npz"}
    first = run_test(build_normal_model(Y), n_replicates=20, **options)
    constrain = CompiledModel.constrain_points
    monkeypatch.setattr(
        CompiledModel, "constrain_points", lambda *args: constrain(*args) * (1 + 1e-6)
    )
    resumed = run_test(build_normal_model(Y), n_replicates=40, **options)
    assert np.array_equal(resumed.null_distribution[:20], first.null_distribution)


@pytest.mark.slow
def test_a_foreign_checkpoint_of_chains_is_refused_and_not_to_be_deleted(tmp_path):
    path = tmp_path / "run.npz"
    options = {"test": pm_gof.check_model, "checkpoint": path, "n_replicates": 16}
    idata = run_test(build_hierarchy(), covariates={"z": Z}, **options).idata
    before = path.read_bytes()
    for model, user_idata, changes, reason in (
        (build_hierarchy(scale=1.1), None, {}, "log density"),
        (build_hierarchy(Y + 1e-6 * (GROUP == 3)), None, {}, "the data"),
        (build_normal_model(Y), None, {}, "number of parameters"),
        (build_hierarchy(), idata, {"covariates": {"z": OTHER_Z}}, "statistics"),
        (build_hierarchy(), idata.isel(draw=slice(500)), {}, "posterior draws"),
        (build_hierarchy(), idata, {"sampler_kwargs": {"draws": 256}}, "sampler"),
    ):
        with pytest.raises(pm_gof.Refusal, match=f"belongs to another.*{reason}") as refusal:
            run_test(model, user_idata, **options | {"covariates": {"z": Z}} | changes)
        assert "delete" not in str(refusal.value).replace(str(path), "")
    assert path.read_bytes() == before


def test_another_estimate_function_is_refused(tmp_path):
    def build_estimator(compute_center):
        return lambda y: {"mu": compute_center(y), "log_sigma": np.log(y.std())}

    options = {"checkpoint": tmp_path / "run.npz", "n_replicates": 20}
    run_test(build_normal_model(Y), estimate=build_estimator(np.mean), **options)
    with pytest.raises(pm_gof.Refusal, match="first replicates come out differently"):
        run_test(build_normal_model(Y), estimate=build_estimator(np.median), **options)


@pytest.mark.slow
def test_a_checkpoint_from_a_cold_cache_resumes_in_a_new_process(tmp_path):
    path = tmp_path / "run.npz"
    script = (
        "import sys; from test_resuming import *; run_test(build_hierarchy(), "
        "test=pm_gof.check_model, n_replicates=int(sys.argv[1]), stop_level=None, "
        "checkpoint=sys.argv[2])"
    )
    environment = os.environ | {
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'cache'}",
        "PYTHONPATH": os.pathsep.join([os.path.dirname(__file__), *sys.path]),
    }
    statistics = []
    for count in (16, 32):
        subprocess.run(
            [sys.executable, "-c", script, str(count), path], env=environment, check=True
        )
        statistics.append(read_statistics(path))
    assert len(statistics[1]) == 32
    assert np.array_equal(statistics[1][:16], statistics[0])
