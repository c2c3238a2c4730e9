"""Checkpoints and interruptions."""

import errno
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pymc as pm
import pytest
from cases import build_normal_model, read_reference_data, run_test
from linear import build_grouped_case

import pymc_gof as pm_gof
from pymc_gof.calibration.runner import ReplicateBlock
from pymc_gof.seeds import RandomStream

Y = read_reference_data("gamma-true-12")


def assert_identical(result, expected):
    assert np.array_equal(result.null_distribution, expected.null_distribution)
    assert (result.pvalue, result.statistic) == (expected.pvalue, expected.statistic)
    np.testing.assert_array_equal(result.dataset["pit_curves"], expected.dataset["pit_curves"])


@pytest.fixture
def block_indices(monkeypatch):
    """The index of each block of replicates that is refitted."""
    indices, original = [], ReplicateBlock.create_rng

    def create_rng(self):
        if self.stream == RandomStream.REPLICATES:
            indices.append(self.index)
        return original(self)

    monkeypatch.setattr(ReplicateBlock, "create_rng", create_rng)
    return indices


@pytest.mark.parametrize("build", [pm_gof.gamma_model, build_normal_model])
def test_a_checkpoint_resumes_and_extends(build, tmp_path, block_indices):
    path = tmp_path / "run.npz"
    first = run_test(build(Y), n_replicates=1077, checkpoint=path)
    block_indices.clear()
    assert_identical(
        run_test(build(Y), n_replicates=1077, checkpoint=path, random_seed=None), first
    )
    assert block_indices == [0]
    block_indices.clear()
    extended = run_test(build(Y), n_replicates=1600, checkpoint=path)
    assert 1 not in block_indices
    assert_identical(extended, run_test(build(Y), n_replicates=1600))
    assert_identical(run_test(build(Y), n_replicates=1077, checkpoint=path), first)
    with np.load(path, allow_pickle=False) as archive:
        header = json.loads(archive["header"].item())
        assert (header["format_version"], header["pymc_gof_version"]) == (3, pm_gof.__version__)
        assert len(archive["records"]) == 1600


@pytest.mark.slow
def test_a_checkpoint_of_chains_is_refused_after_a_slight_change_of_the_prior(tmp_path):
    case, path = build_grouped_case(), tmp_path / "run.npz"
    idata = case.idata()
    run_test(case.model, idata, n_replicates=4, checkpoint=path)
    with case.model:
        pm.Potential("slight", -1e-3 * case.model["log_sigma"])
    with pytest.raises(pm_gof.Refusal, match="another model"):
        run_test(case.model, idata, n_replicates=8, checkpoint=path)


def build_other_prior_model():
    with pm.Model() as model:
        pm.Gamma("y", pm.HalfNormal("alpha", 20), pm.HalfNormal("beta", 20), observed=Y)
    return model


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: pm_gof.gamma_model(1.001 * Y), {}),
        (build_other_prior_model, {}),
        (lambda: pm_gof.gamma_model(Y), {"random_seed": 2}),
        (lambda: pm_gof.gamma_model(Y), {"estimate": "mle"}),
        (lambda: pm_gof.gamma_model(Y), {"statistic": "ks"}),
        (lambda: pm_gof.gamma_model(Y), {"statistic": {"ad": "ks"}}),
        (lambda: pm_gof.gamma_model(Y), {"test": pm_gof.posterior_predictive_pvalue}),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_left(build, options, tmp_path):
    path = tmp_path / "run.npz"
    run_test(pm_gof.gamma_model(Y), n_replicates=20, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(pm_gof.Refusal, match="belongs to another"):
        run_test(build(), n_replicates=40, checkpoint=path, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize("fraction", [0, 0.01, 0.5, 0.999])
def test_a_truncated_checkpoint_is_refused(fraction, tmp_path):
    path = tmp_path / "run.npz"
    run_test(pm_gof.gamma_model(Y), n_replicates=20, checkpoint=path)
    os.truncate(path, int(fraction * path.stat().st_size))
    with pytest.raises(pm_gof.Refusal, match="damaged"):
        run_test(pm_gof.gamma_model(Y), n_replicates=20, checkpoint=path)


def test_a_full_disk_leaves_the_checkpoint_intact(tmp_path, monkeypatch):
    path, model = tmp_path / "run.npz", pm_gof.gamma_model(Y)
    run_test(model, n_replicates=20, checkpoint=path)

    def raise_disk_full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*intact"):
        patch.setattr(os, "fsync", raise_disk_full)
        run_test(model, n_replicates=600, checkpoint=path)
    assert list(tmp_path.iterdir()) == [path]
    assert_identical(
        run_test(model, n_replicates=600, checkpoint=path), run_test(model, n_replicates=600)
    )


@pytest.fixture
def default_sigint_handler():
    """A shell starts a background job with SIGINT ignored, and Python then leaves it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_keeps_what_is_finished(tmp_path, monkeypatch, default_sigint_handler):
    path, model, original = tmp_path / "run.npz", pm_gof.gamma_model(Y), ReplicateBlock.create_rng

    def create_rng(self):
        if self.index == 2:
            signal.raise_signal(signal.SIGINT)
        return original(self)

    with monkeypatch.context() as patch, pytest.warns(pm_gof.RefitWarning, match="partial"):
        patch.setattr(ReplicateBlock, "create_rng", create_rng)
        partial = run_test(model, checkpoint=path)
    assert partial.dataset.attrs["stopped_by"] == "interrupted"
    assert 0 < partial.n_replicates < 2000
    assert_identical(partial, run_test(model, n_replicates=partial.n_replicates))
    assert_identical(run_test(model, checkpoint=path), run_test(model))


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path):
    path = tmp_path / "run.npz"
    call = f"g.calibrated_pvalue(g.gamma_model({Y.tolist()}), n_replicates=10**7, random_seed=1,"
    script = f"import pymc_gof as g; {call} checkpoint={str(path)!r}, progressbar=False)"
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.1)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    with np.load(path) as archive:
        count = len(archive["records"]) + 600
    model = pm_gof.gamma_model(Y)
    assert_identical(
        run_test(model, n_replicates=count, checkpoint=path), run_test(model, n_replicates=count)
    )


def test_a_checkpoint_path_may_be_a_link_or_start_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "link.npz").symlink_to(tmp_path / "target.npz")
    for count in (20, 40):
        run_test(pm_gof.gamma_model(Y), n_replicates=count, checkpoint="~/link.npz")
    assert (tmp_path / "link.npz").is_symlink()
    with np.load(tmp_path / "target.npz") as archive:
        assert len(archive["records"]) == 40
