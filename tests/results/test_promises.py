"""What released programs and saved results rely on."""

import inspect
import json

import numpy as np
import pytest
import xarray as xr
from cases import ROOT, open_netcdf, read_reference_data, run_test
from stored_fixtures import describe_results

import pymc_gof as pm_gof

SAVED = ROOT / "tests/data/format-1"
SIGNATURES = json.loads((ROOT / "tests/data/signatures.json").read_text())


def list_parameters(function):
    return [
        f"{'*' * (p.kind is p.KEYWORD_ONLY)}{p.replace(annotation=p.empty)}"
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("path", SIGNATURES)
def test_released_signatures_stand(path):
    """Keyword-only parameters, marked with a star, may be added, and so may defaults."""
    member = pm_gof
    for name in path.split("."):
        member = getattr(member, name)
    released = SIGNATURES[path]
    current = list_parameters(member) if callable(member) and released is not None else None
    if current:
        current = [p.split("=")[0] if p.split("=")[0] in released else p for p in current]
    assert released == (current and [p for p in current if p in released or p[0] != "*"])


def test_every_public_name_is_pinned_and_documented():
    page = (ROOT / "docs/api.md").read_text()
    assert set(pm_gof.__all__) == {path for path in SIGNATURES if "." not in path}
    assert [name for name in pm_gof.__all__ if f":: {name}\n" not in page] == ["__version__"]


def test_every_stored_name_is_documented():
    page = (ROOT / "docs/format.md").read_text()
    stored = run_test(
        pm_gof.gamma_model(read_reference_data("gamma-true-12")), n_replicates=50
    ).dataset
    names = [*stored.variables, *stored.attrs]
    assert [name for name in names if f"`{name}`" not in page] == ["observed_pit_y"]


@pytest.mark.parametrize("saved", ["format-1/pymc5", "format-1/pymc6", "format-2/pymc6"])
def test_a_saved_result_opens_completely(saved):
    idata = open_netcdf(SAVED.parent / f"{saved}.nc")
    for group, text in json.loads((SAVED.parent / f"{saved}.json").read_text()).items():
        result = pm_gof.GofResult.from_idata(idata, group)
        assert result.pvalue == text["pvalue"]
        assert result.summary().pvalue.tolist() == text["each"]
        assert len(result.null_distribution) == result.n_replicates == 60
        assert "p = " in result.paragraph()
        assert pm_gof.plot_null(result) is not None
    for plot in (pm_gof.plot_pit, pm_gof.plot_qq, pm_gof.plot_rootogram):
        assert plot(idata) is not None


def test_a_saved_study_and_scan_open():
    study = pm_gof.StudyResult(xr.load_dataset(SAVED / "study.nc"))
    assert study.pvalues.shape == (1, 5)
    assert list(study.summary().index) == ["calibrated"]
    assert pm_gof.ScanResult(xr.load_dataset(SAVED / "scan.nc")).threshold == 10


def test_a_later_format_is_refused():
    stored = pm_gof.GofResult.from_idata(open_netcdf(SAVED / "pymc5.nc")).dataset
    with pytest.raises(pm_gof.Refusal, match="Upgrade"):
        pm_gof.GofResult(stored.assign_attrs(format_version=99))


@pytest.mark.parametrize("directory", ["778a2cc-pymc5", "778a2cc-pymc6"])
def test_every_kind_of_result_opens_with_the_tables_of_its_release(directory, tmp_path):
    directory = ROOT / "tests/data/format-2" / directory
    idata = open_netcdf(directory / "results.nc")
    test, check = pm_gof.GofResult.from_idata(idata), pm_gof.CheckResult.from_idata(idata)
    study = pm_gof.StudyResult(xr.load_dataset(directory / "study.nc"))
    scan = pm_gof.ScanResult(xr.load_dataset(directory / "scan.nc"))
    expected = json.loads((directory / "tables.json").read_text())
    assert describe_results(test, check, study, scan) == expected
    check.to_html(tmp_path / "report.html")
    assert check.summary().finding[0][:20] in (tmp_path / "report.html").read_text()
    assert pm_gof.plot_consequences(check) is not None
    assert pm_gof.plot_threshold_scan(scan) is not None


@pytest.mark.parametrize(
    ("path", "group", "result_type"),
    [
        ("format-1/pymc5.nc", "goodness_of_fit", pm_gof.GofResult),
        ("format-2/check.nc", "model_check", pm_gof.CheckResult),
        ("format-2/778a2cc-pymc5/results.nc", "model_check", pm_gof.CheckResult),
    ],
)
def test_a_migration_keeps_every_stored_value(path, group, result_type, tmp_path):
    stored = open_netcdf(ROOT / "tests/data" / path)[group].to_dataset()
    original = stored.copy(deep=True)
    migrated = result_type(stored).dataset
    xr.testing.assert_identical(stored, original)
    xr.testing.assert_equal(migrated[list(stored.data_vars)], stored)
    changed = [key for key, value in stored.attrs.items() if np.any(migrated.attrs[key] != value)]
    assert changed == ["format_version"]
    migrated.to_netcdf(tmp_path / "migrated.nc")
    assert repr(result_type(xr.load_dataset(tmp_path / "migrated.nc"))) == repr(result_type(stored))


def test_a_format_1_result_gains_its_failure_codes_and_caveat_kinds():
    stored = open_netcdf(SAVED / "pymc6.nc")["goodness_of_fit"].to_dataset().load()
    stored["refit_failed"][3] = 1
    result = pm_gof.GofResult(stored.assign_attrs(caveats="First.\nSecond."))
    reasons = np.array(result.dataset.attrs["failure_reasons"].split(", "))
    assert list(reasons[result.dataset["refit_failure"][2:4]]) == ["none", "unrecorded"]
    assert [caveat.kind for caveat in result.caveats] == ["unspecified"] * 2
