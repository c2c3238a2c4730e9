"""What a refusal, a failure or a result says."""

import numpy as np
import pytest
from cases import build_normal_model, read_reference_data, run_test

import pymc_gof as pm_gof
from pymc_gof.calibration.refitter import Refitter
from pymc_gof.inference.base import Failure

RNG = np.random.default_rng(0)
X = RNG.normal(size=100)
Y = 1 + X + RNG.normal(size=100)


def test_a_noisy_refit_is_not_called_improper(monkeypatch):
    original = Refitter.refit_and_measure

    def refit_with_noise(self, level, batch, with_curves=False, **options):
        outcome = original(self, level, batch, with_curves, **options)
        outcome.records["error"][with_curves & (batch.seeds % 10 == 0)] = 1e3
        return outcome

    monkeypatch.setattr(Refitter, "refit_and_measure", refit_with_noise)
    with pytest.warns(pm_gof.RefitWarning, match="failed: the Monte Carlo error"):
        result = run_test(
            pm_gof.gamma_model(read_reference_data("gamma-true-12")), n_replicates=100
        )
    assert "improper" not in repr(result)
    reasons = result.dataset["refit_failure"].values
    assert np.sum(reasons == Failure.NOISY) == result.n_failed > 0
    assert result.dataset.attrs["failure_reasons"].split(", ")[reasons.max()] == "noisy"


@pytest.mark.parametrize(("tail", "bound"), [("upper", "0.0034"), ("two-sided", "0.0067")])
def test_a_pvalue_beyond_every_replicate_is_printed_as_a_bound(tail, bound):
    result = run_test(build_normal_model(np.exp(2 * Y)), n_replicates=299, tail=tail)
    assert result.pvalue == pytest.approx((0.5 if tail == "upper" else 1) / 300)
    assert f"< {bound}" in repr(result)
    assert f"p < {bound}" in result.paragraph()
    assert f"p < {bound}" in pm_gof.plot_null(result).get_title()
    assert "±" not in repr(result)
