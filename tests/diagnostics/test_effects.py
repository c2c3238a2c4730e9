"""Which variables are classified as group effects, and the notes on untestable ones."""

import numpy as np
import pymc as pm
import pytest
from faults import run_check

import pymc_gof as pm_gof
from pymc_gof.caveats import CaveatKind
from pymc_gof.diagnostics.group_effects import select_group_effects
from pymc_gof.model.reading import read_model

Y = np.random.default_rng(0).normal(size=(4, 8)) + np.linspace(-2, 2, 8)


def build_model_with_mean(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(), observed=Y)
    return model


def select_effect_names(mean):
    compiled = read_model(build_model_with_mean(mean))
    draws = compiled.sample_near_initial_point(16, np.random.default_rng(0))
    effects, notes = select_group_effects(compiled, None, draws)
    return [effect.name for effect in effects], notes


def build_logp_only_variable(name, mean):
    return pm.CustomDist(name, mean, logp=lambda value, mu: -((value - mu) ** 2) / 2, shape=8)


@pytest.mark.parametrize("dtype", [int, float])
@pytest.mark.parametrize("reparameterize", [True, False])
def test_a_gaussian_process_is_no_group_effect(dtype, reparameterize):
    def build_process():
        covariance = pm.HalfNormal("eta") ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 4))
        inputs = np.arange(8, dtype=dtype)[:, None]
        return pm.gp.Latent(cov_func=covariance).prior("f", inputs, reparameterize=reparameterize)

    assert select_effect_names(build_process) == ([], [])


def test_a_scale_that_is_indexed_still_makes_group_effects():
    def effects():
        return pm.HalfNormal("scales", shape=2)[np.arange(8) % 2] * pm.Normal("z", shape=8)

    assert select_effect_names(effects) == (["z"], [])


@pytest.mark.slow
def test_neither_a_covariance_nor_a_series_is_noted():
    def mean():
        root, _, _ = pm.LKJCholeskyCov("root", n=4, eta=2, sd_dist=pm.HalfNormal.dist())
        start = pm.Normal.dist()
        walk = pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("step"), init_dist=start, shape=8)
        return root @ pm.Normal("z", shape=(4, 8)) + walk

    assert select_effect_names(mean) == (["z"], [])


def build_too_few_effects():
    return pm.Normal("a", 0, pm.HalfNormal("tau"), shape=(4, 1))


def build_icar_effects():
    ring = np.roll(np.eye(8, dtype=int), 1, axis=0)
    return pm.HalfNormal("tau") * pm.ICAR("a", W=ring + ring.T)


@pytest.mark.parametrize(
    ("mean", "reason"),
    [
        (
            lambda: build_logp_only_variable("a", pm.Normal("mu")),
            "'a' has a prior with no PIT values",
        ),
        (build_icar_effects, "'a' has a prior with no PIT values"),
        (build_too_few_effects, "5 or more values"),
    ],
)
def test_effects_that_cannot_be_tested_are_noted(mean, reason):
    effects, [note] = select_effect_names(mean)
    assert effects == []
    assert note.startswith("The effects 'a' were not tested") and reason in note


@pytest.mark.slow
def test_the_report_notes_effects_above_a_prior_with_no_sampler():
    model = build_model_with_mean(
        lambda: build_logp_only_variable("below", pm.Normal("a", pm.Normal("mu"), shape=8))
    )
    report = run_check(model, n_replicates=10)
    notes = [caveat.message for caveat in report.caveats if caveat.kind is CaveatKind.NOT_ASKED]
    assert any("effects 'a' were not" in note and "no way to draw" in note for note in notes)
    assert any("effects 'below' were not" in note for note in notes)
    with pytest.raises(pm_gof.Refusal, match=r"no way to draw\. Leave it out of effects"):
        run_check(model, report.idata, effects="a")
