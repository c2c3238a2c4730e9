"""The manual's example of a new engine needs nothing but its entry in the list."""

import runpy

import numpy as np
import pymc as pm
import pytest
from cases import ROOT, build_normal_model, run_test

from pymc_gof.inference import selection

Y = np.random.default_rng(0).normal(size=20)


@pytest.fixture(autouse=True)
def register_example_engine(monkeypatch):
    example = runpy.run_path(str(ROOT / "docs/extending/engine.py"))
    monkeypatch.setattr(
        selection,
        "CANDIDATE_BUILDERS",
        [example["list_grid_engines"], *selection.CANDIDATE_BUILDERS],
    )


def test_it_is_tried_first_and_gives_the_exact_posterior_mean():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 1, observed=Y)
    result = run_test(
        model, statistic=lambda y, params: np.var(y) + params["mu"] ** 2, n_replicates=10
    )
    assert result.dataset.attrs["engine"] == "grid"
    assert result.dataset.attrs["engines"].startswith("grid(41), grid(161), importance(128)")
    assert result.statistic == pytest.approx(Y.var() + Y.mean() ** 2 + 1 / Y.size, rel=1e-6)


def test_it_is_not_offered_where_it_does_not_apply():
    assert "grid" not in run_test(build_normal_model(Y), n_replicates=10).dataset.attrs["engines"]
