"""Checkpoints that earlier releases wrote are resumed, or kept under another name."""

import shutil

import numpy as np
import pymc as pm
import pytest
from cases import ROOT, open_netcdf, read_reference_data, run_test
from linear import build_grouped_case, build_large_case
from stored_fixtures import NOISE, X, build_hierarchy, build_regression

import pymc_gof as pm_gof

DATA = ROOT / "tests/data"
RELEASES = ["format-2/778a2cc-pymc5", "format-2/778a2cc-pymc6"]


def read_statistics(path):
    with np.load(path) as archive:
        return archive["records"]["value"]


def assert_resumes(fixture, tmp_path, *arguments, **options):
    """Extend the checkpoint twice, so that the migrated file is resumed too."""
    path = shutil.copy(DATA / fixture, tmp_path)
    expected = read_statistics(path)
    for added_count in (5, 10):
        result = run_test(
            *arguments, n_replicates=len(expected) + added_count, checkpoint=path, **options
        )
        assert np.array_equal(read_statistics(path)[:-added_count], expected)
        assert result.n_failed == 0
        assert "outdated_checkpoint" not in [caveat.kind for caveat in result.caveats]
    assert len(list(tmp_path.iterdir())) == 1
    return result


@pytest.mark.parametrize("release", RELEASES)
def test_a_test_resumes(release, tmp_path):
    idata = open_netcdf(DATA / release / "results.nc")
    expected = idata["goodness_of_fit"]["null_distribution"].values
    model, statistic = build_regression(), ["ad", "ks"]
    result = assert_resumes(f"{release}/test.npz", tmp_path, model, idata, statistic=statistic)
    assert np.array_equal(result.null_distribution[:40], expected)


@pytest.mark.parametrize("release", RELEASES)
def test_a_check_resumes(release, tmp_path):
    idata, model = open_netcdf(DATA / release / "results.nc"), build_regression()
    report = assert_resumes(f"{release}/check.npz", tmp_path, model, idata, test=pm_gof.check_model)
    assert tuple(report.summary().loc[0, ["aspect", "against"]]) == ("mean", "x")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixture", "build_model"),
    [
        ("format-1/gamma.npz", lambda: pm_gof.gamma_model(read_reference_data("gamma-true-12"))),
        ("format-1/without_idata.npz", build_regression),
        *((f"{release}/without_idata.npz", build_hierarchy) for release in RELEASES),
    ],
)
def test_a_run_without_idata_resumes(fixture, build_model, tmp_path):
    assert_resumes(fixture, tmp_path, build_model())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixture", "build_case", "stored_engine", "current_engine"),
    [
        ("format-1/many_rows.npz", build_large_case, "importance", "cubature"),
        ("format-1/groups.npz", build_grouped_case, "nuts", "hamiltonian"),
        ("format-2/many_rows.npz", build_large_case, "cubature", "cubature"),
        ("format-2/groups.npz", build_grouped_case, "hamiltonian", "hamiltonian"),
    ],
)
def test_the_current_engine_continues_a_run(
    fixture, build_case, stored_engine, current_engine, tmp_path
):
    case = build_case()
    dataset = assert_resumes(fixture, tmp_path, case.model, case.idata()).dataset
    names = np.array([label.partition("(")[0] for label in dataset.attrs["engines"].split(", ")])
    assert list(names[dataset["refit_level"]]) == [stored_engine] * 6 + [current_engine] * 10


def build_student_regression():
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * X
        pm.StudentT("y", 3, mu=mean, sigma=pm.HalfNormal("sigma", 5), observed=X + X**2 + NOISE)
    return model


def get_earlier_check_arguments():
    case = build_large_case()
    return case.model, case.idata(), pm_gof.check_model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixture", "get_arguments"),
    [
        ("format-2/check.npz", get_earlier_check_arguments),
        ("format-1/without_idata.npz", lambda: [build_student_regression()]),
    ],
)
def test_other_statistics_restart_the_run_and_keep_the_file(fixture, get_arguments, tmp_path):
    path, occupied_path = tmp_path / "run.npz", tmp_path / "run-0.1.0.npz"
    shutil.copy(DATA / fixture, path)
    occupied_path.write_text("another file")
    result = run_test(*get_arguments(), n_replicates=20, checkpoint=path)
    [note] = [caveat.message for caveat in result.caveats if caveat.kind == "outdated_checkpoint"]
    assert "'run-0.1.0-2.npz'" in note and "delete" not in note
    assert (tmp_path / "run-0.1.0-2.npz").read_bytes() == (DATA / fixture).read_bytes()
    assert occupied_path.read_text() == "another file"
    assert result.pvalue == run_test(*get_arguments(), n_replicates=20).pvalue
    assert len(read_statistics(path)) == 20
    resumed = run_test(*get_arguments(), n_replicates=30, checkpoint=path)
    assert "outdated_checkpoint" not in [caveat.kind for caveat in resumed.caveats]


@pytest.mark.parametrize(
    ("prior_scale", "seed", "difference"), [(4.0, 1, "log density"), (5.0, 2, "seed")]
)
def test_a_checkpoint_of_another_run_is_refused(prior_scale, seed, difference, tmp_path):
    fixture = DATA / RELEASES[1] / "test.npz"
    path = shutil.copy(fixture, tmp_path / "run.npz")
    with pytest.raises(pm_gof.Refusal, match=f"belongs to another.*{difference}"):
        run_test(build_regression(prior_scale), checkpoint=path, random_seed=seed)
    assert path.read_bytes() == fixture.read_bytes()
