"""The bar's phases, and the warning on a long run."""

import itertools
import logging

import numpy as np
import pytest
from cases import build_normal_model, run_test

from pymc_gof.calibration import progress

Y = np.random.default_rng(0).normal(size=12)


def test_the_bar_names_each_phase(monkeypatch):
    phases, begin = [], progress.ProgressBar.begin_phase
    monkeypatch.setattr(
        progress.ProgressBar,
        "begin_phase",
        lambda bar, name: (phases.append(name), begin(bar, name)),
    )
    run_test(build_normal_model(Y), n_replicates=20, progressbar=True)
    assert phases[0] == "Fitting the data"
    assert phases[1].startswith("Trying importance")
    assert phases[-2:] == ["Refitting the data", "Refitting replicates"]


@pytest.mark.parametrize(
    ("seconds", "stop_level", "warning_count"), [(600, None, 1), (600, 0.05, 0), (0.01, None, 0)]
)
def test_a_long_run_warns_once(seconds, stop_level, warning_count, monkeypatch, caplog):
    clock = itertools.count(step=seconds)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with caplog.at_level(logging.WARNING, "pymc_gof"):
        run_test(build_normal_model(Y), n_replicates=2000, stop_level=stop_level)
    assert caplog.text.count("stop_level=0.05") == warning_count


def test_a_compilation_is_excluded_from_the_rate(monkeypatch, caplog):
    clock = iter([0, 60, *range(61, 200)])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    bar = progress.ProgressBar("", show=False, advice="Stop early.")
    bar.update_counts(added=100)
    with caplog.at_level(logging.WARNING, "pymc_gof"):
        for _ in range(100):
            bar.update_counts(completed=1)
    assert not caplog.text
