"""A prior that the data contradict is named at the head of the report."""

import numpy as np
import pymc as pm
import pytest
from faults import run_check
from scipy import stats
from wrong_causes import X, build_tight_prior

import pymc_gof as pm_gof
from pymc_gof.diagnostics.prior_conflict import PriorConflict
from pymc_gof.model.reading import read_model


def get_conflict_messages(report):
    return [item.message for item in report.caveats if item.kind == "prior_conflict"]


@pytest.mark.parametrize(("size", "level"), [(200, 50), (30, 12)])
def test_the_intercepts_prior_is_named_and_not_the_scales(size, level):
    report = run_check(build_tight_prior(np.random.default_rng(1), size, level)[0])
    [note] = get_conflict_messages(report)
    assert "with the prior of intercept (" in note and "sigma" not in note
    assert repr(report).index("in conflict") < repr(report).index("Calibrated model check")
    assert report.paragraph().startswith(note) and "in conflict" in report._repr_html_()
    findings = report.summary().query("finding != ''")
    assert findings.remedy.str.startswith("Mend the prior of intercept").all()
    assert (findings.echo_of == "").sum() <= 1


@pytest.mark.slow
def test_a_conflict_that_a_wide_scale_hides_is_named_by_the_remedy():
    report = run_check(build_tight_prior(np.random.default_rng(1), 30, 50, pm.HalfCauchy)[0])
    assert report.summary().remedy[0].startswith("Mend the prior of intercept")


def test_its_pvalue_is_that_of_the_prior_predictive_distribution_for_a_normal_mean():
    y = X[:9] - X[:9].mean() + 2.5
    with pm.Model(coords={"term": ["dose"]}) as model:
        pm.Normal("y", pm.Normal("mu", dims="term")[0], observed=y)
    report = run_check(model, n_replicates=10)
    # From 1,000 draws the error of this score is 0.012.
    z = stats.norm.isf(float(report.dataset.prior_pvalue) / 2)
    assert z == pytest.approx(2.5 / np.sqrt(1 + 1 / 9), abs=0.04)
    assert "the prior of mu[dose]" in get_conflict_messages(report)[0]


def check_sample(y, scale):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), scale(), observed=y)
    return run_check(model, n_replicates=10)


@pytest.mark.slow
def test_a_scales_prior_conflicts_only_where_it_constrains_the_scale():
    assert (
        "prior of s ("
        in get_conflict_messages(check_sample(30 * X, lambda: pm.HalfNormal("s", 1)))[0]
    )
    assert (
        "prior of s ("
        in get_conflict_messages(check_sample(3 * X, lambda: pm.Uniform("s", 0, 2)))[0]
    )
    assert not get_conflict_messages(check_sample(X, lambda: pm.HalfNormal("s", 1000)))
    assert not get_conflict_messages(check_sample(X, lambda: pm.Uniform("s", 0, 1000)))


@pytest.mark.slow
def test_flat_and_mdi_priors_have_no_conflict():
    flat = check_sample(1e4 + X, lambda: pm.HalfFlat("s"))
    mdi = run_check(pm_gof.gamma_model(1e4 * np.exp(X[:30])), n_replicates=10)
    assert all(
        np.isnan(item.dataset.prior_pvalue) and not get_conflict_messages(item)
        for item in (flat, mdi)
    )


@pytest.mark.slow
def test_priors_of_every_kind_are_checked_or_skipped():
    with pm.Model() as model:
        terms = [
            pm.Dirichlet("shares", np.ones(5)),
            pm.LKJCholeskyCov(
                "factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist(), compute_corr=False
            ),
            pm.MvNormal("vector", np.zeros(3), np.eye(3) + 1),
            pm.ZeroSumNormal("contrasts", shape=(2, 3)),
            pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=5),
            pm.Interpolated("table", np.arange(-2.0, 3), np.array([1.0, 2, 3, 2, 1])),
            pm.NormalMixture("mixed", [0.5, 0.5], [-1, 1]),
            pm.TruncatedNormal("truncated", lower=-1),
            pm.CustomDist("own", logp=lambda value: -(value**2) / 2),
            pm.HalfStudentT("half", 4),
            pm.VonMises("angle"),
            pm.Poisson("count", 3),
            pm.ICAR("areas", W=np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int)),
            pm.Normal("tight", 0, 0.1),
        ]
        pm.Normal("y", sum(term.sum() for term in terms), observed=X)
    compiled = read_model(model)
    draws = compiled.sample_near_initial_point(50, np.random.default_rng(0))
    draws[:, compiled.free[-1].draw_slice] += 2
    with np.errstate(all="ignore"):
        assert [item.name for item in PriorConflict.from_draws(compiled, draws).parameters] == [
            "tight"
        ]


@pytest.mark.slow
def test_the_priors_of_the_groups_means_are_named_and_not_the_scales():
    with pm.Model(coords={"arm": list("abc")}) as model:
        means = pm.Normal("mean", dims="arm")[np.arange(len(X)) % 3]
        pm.Normal("y", means, pm.HalfNormal("sigma"), observed=50 + X)
    [note] = get_conflict_messages(run_check(model, n_replicates=10))
    assert all(f"mean[{arm}]" in note for arm in "abc") and "sigma" not in note
