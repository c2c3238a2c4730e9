"""The public plot functions. Each selects panels of a stored result for `render_panels` to draw."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_args

import numpy as np
import xarray as xr

from pymc_gof.aliases import (
    Array,
    ArvizData,
    AxesLike,
    AxisScale,
    FilterVars,
    Labeller,
    Names,
    PlotBackend,
)
from pymc_gof.exceptions import Refusal
from pymc_gof.options import check_choice, check_count
from pymc_gof.plots.check_panels import build_check_panels, build_consequences_panel
from pymc_gof.plots.marks import Panel
from pymc_gof.plots.pvalue_panels import (
    build_count_panel,
    build_null_panel,
    build_pit_panel,
    build_pvalue_panel,
    build_qq_panel,
    build_rejection_rate_panel,
    build_scan_panels,
)
from pymc_gof.plots.render import render_panels
from pymc_gof.results import schema
from pymc_gof.results.check_schema import read_data_views, read_diagnostic_rows
from pymc_gof.results.check_text import build_consequences_table
from pymc_gof.results.result import GofResult, ScanResult, StoredCheck, StudyResult

type CoordSelection = Mapping[str, Names] | None

# By default, `plot_consequences` shows at most this many quantities, which fit in one panel.
_MAX_PLOTTED_QUANTITY_COUNT = 12


def _get_test_dataset(source: ArvizData | GofResult | xr.Dataset, group: str | None) -> xr.Dataset:
    """Return the test that `source` holds, in the current format."""
    if isinstance(source, GofResult | xr.Dataset):
        if group is not None:
            raise Refusal("group chooses among the results in ArviZ data; this is one already.")
        return source.dataset if isinstance(source, GofResult) else GofResult(source).dataset
    return GofResult.from_idata(source, group).dataset


def _select_names(description: str, available: Sequence[str], requested: Names | None) -> list[str]:
    """Select as ArviZ does: by a name, a list of names, or names to exclude, each after a "~"."""
    available = list(dict.fromkeys(available))
    if requested is None:
        return available
    requested = [str(name) for name in np.atleast_1d(requested)]
    excluded = [name[1:] for name in requested if name.startswith("~") and name not in available]
    if unknown := [name for name in excluded or requested if name not in available]:
        raise Refusal(f"{description} {unknown} are not in the result, which has {available}.")
    if not (
        selected := [name for name in available if name not in excluded] if excluded else requested
    ):
        raise Refusal(f"{description} select nothing from {available}.")
    return selected


def _filter_variable_names(
    available: Sequence[str], patterns: Names | None, filter_vars: FilterVars
) -> list[str]:
    """Select as `_select_names` does, also by substrings ("like") or by regular expressions."""
    if filter_vars is not None:
        check_choice("filter_vars", filter_vars, ("like", "regex"))
    if patterns is None or filter_vars is None:
        return _select_names("The variable names", available, patterns)
    requested = []
    for pattern in map(str, np.atleast_1d(patterns)):
        prefix, pattern = "~" * pattern.startswith("~"), pattern.removeprefix("~")
        try:
            search = re.compile(pattern if filter_vars == "regex" else re.escape(pattern)).search
        except re.error as error:
            raise Refusal(f"var_names has {pattern!r}, which is no pattern: {error}.") from None
        requested += [prefix + name for name in available if search(name)] or [pattern] * (
            not prefix
        )
    return _select_names("The variable names", available, requested or None)


def _select_tests(
    dataset: xr.Dataset, var_names: Names | None, coords: CoordSelection
) -> list[xr.Dataset]:
    """Split a result into its tests, and return those that `var_names` and `coords` select."""
    tests = schema.split_by_test(dataset)
    for key in coords or {}:
        if key not in ("variable", "statistic", "group"):
            raise Refusal(f"coords may select by 'variable', 'statistic' or 'group', not {key!r}.")
    for key, requested in [("variable", var_names), *(coords or {}).items()]:
        labels = [str(test[f"test_{key}"].item()) for test in tests]
        selected = _select_names(f"The {key} names", labels, requested)
        tests = [test for test, label in zip(tests, labels, strict=True) if label in selected]
    return tests


def _build_variable_panels(
    dataset: xr.Dataset,
    var_names: Names | None,
    coords: CoordSelection,
    curve_name: str,
    requirement: str,
    build_panel: Callable[[str, xr.Dataset], Panel],
) -> list[Panel]:
    """Build a panel for each selected variable that has the stored curves `curve_name`."""
    names = dict.fromkeys(
        str(test["test_variable"].item()) for test in _select_tests(dataset, var_names, coords)
    )
    datasets = {name: dataset.sel(observed=name) for name in names}
    plottable = {
        name: variable_dataset
        for name, variable_dataset in datasets.items()
        if curve_name in variable_dataset and variable_dataset[curve_name].notnull().any()
    }
    if not plottable or (var_names is not None and len(plottable) < len(datasets)):
        missing = [name for name in datasets if name not in plottable]
        raise Refusal(
            f"This plot is not stored for {missing}. It needs {requirement}, and 50 or more "
            "replicates from a test that has a fit for each: not the ordinary posterior "
            "predictive p-value, or a statistic of the data alone."
        )
    return [build_panel(name, variable_dataset) for name, variable_dataset in plottable.items()]


def plot_null(
    idata: ArvizData | GofResult | xr.Dataset,
    ax: AxesLike | None = None,
    *,
    var_names: Names | None = None,
    coords: CoordSelection = None,
    group: str | None = None,
    backend: PlotBackend | None = None,
) -> Any:
    """Plot the null distribution of each test, with the observed value and p.

    Parameters
    ----------
    idata : DataTree or GofResult
        A result, or ArviZ data that hold one. No model is needed.
    ax : matplotlib Axes or array of them, optional
        One for each panel.
    var_names : str or list of str, optional
        The observed variables to show; "~y" leaves one out.
    coords : dict, optional
        Select tests by ``"statistic"``, ``"group"`` or ``"variable"``.
    group : str, optional
        The ArviZ group to read; see `GofResult.from_idata`.
    backend : {"matplotlib", "plotly", "bokeh"}, optional
        Draw through arviz-plots, and return its ``PlotCollection``.

    Returns
    -------
    matplotlib Axes, an array of them if there are several panels, or a PlotCollection
    """
    tests = _select_tests(_get_test_dataset(idata, group), var_names, coords)
    panels = [build_null_panel(schema.select_compared_replicates(test)) for test in tests]
    return render_panels(panels, ax, backend)


def plot_pit(
    idata: ArvizData | GofResult | xr.Dataset,
    ax: AxesLike | None = None,
    *,
    var_names: Names | None = None,
    coords: CoordSelection = None,
    group: str | None = None,
    backend: PlotBackend | None = None,
) -> Any:
    """Plot the ECDF of the PIT values minus the uniform CDF, with a 95% simultaneous band.

    The band comes from the refitted replicates, so it allows for estimation. Points outside it
    are marked. The arguments are those of `plot_null`.

    Returns
    -------
    matplotlib Axes, an array of them if there are several panels, or a PlotCollection
    """
    requirement = "a univariate likelihood"
    panels = _build_variable_panels(
        _get_test_dataset(idata, group),
        var_names,
        coords,
        "pit_curves",
        requirement,
        build_pit_panel,
    )
    return render_panels(panels, ax, backend)


def plot_qq(
    idata: ArvizData | GofResult | xr.Dataset,
    ax: AxesLike | None = None,
    *,
    var_names: Names | None = None,
    coords: CoordSelection = None,
    group: str | None = None,
    backend: PlotBackend | None = None,
    scale: AxisScale = "auto",
) -> Any:
    """Plot the data's quantiles against the model's, with a 95% simultaneous band.

    In a regression, each sorted PIT value is put on the data's scale through the fitted
    distribution of a randomly selected observation. The arguments are those of `plot_null`, and:

    Parameters
    ----------
    scale : {"auto", "linear", "log", "asinh"}
        The scale of both axes. "auto" is linear, unless a heavy tail would compress the data.

    Returns
    -------
    matplotlib Axes, an array of them if there are several panels, or a PlotCollection
    """
    requirement = "a variable that is not discrete (see plot_rootogram)"
    check_choice("scale", scale, get_args(AxisScale.__value__))
    build_panel = functools.partial(build_qq_panel, scale=scale)
    panels = _build_variable_panels(
        _get_test_dataset(idata, group), var_names, coords, "qq_curves", requirement, build_panel
    )
    return render_panels(panels, ax, backend)


def plot_rootogram(
    idata: ArvizData | GofResult | xr.Dataset,
    ax: AxesLike | None = None,
    *,
    var_names: Names | None = None,
    coords: CoordSelection = None,
    group: str | None = None,
    backend: PlotBackend | None = None,
) -> Any:
    """Plot the observed and expected frequencies of counts on a square-root scale.

    The band is simultaneous at 95%. The arguments are those of `plot_null`.

    Returns
    -------
    matplotlib Axes, an array of them if there are several panels, or a PlotCollection
    """
    dataset, requirement = _get_test_dataset(idata, group), "a discrete variable (see plot_qq)"
    panels = _build_variable_panels(
        dataset, var_names, coords, "count_curves", requirement, build_count_panel
    )
    return render_panels(panels, ax, backend)


def _get_check_dataset(source: ArvizData | StoredCheck | xr.Dataset) -> xr.Dataset:
    """Return the check that `source` holds, in the current format."""
    if isinstance(source, StoredCheck):
        return source.dataset
    if isinstance(source, xr.Dataset):
        return StoredCheck(source).dataset
    return StoredCheck.from_idata(source).dataset


def plot_consequences(
    report: ArvizData | StoredCheck | xr.Dataset,
    ax: AxesLike | None = None,
    *,
    var_names: Names | None = None,
    backend: PlotBackend | None = None,
) -> Any:
    """Plot each quantity's 95% interval as it is, widened, and shifted by the first remedy.

    Parameters
    ----------
    report : CheckResult or DataTree
        A check, or ArviZ data that hold one. No model is needed.
    var_names : str or list of str, optional
        The quantities to show, such as ``"b"`` or ``"b[age]"``. By default up to twelve, those
        that the misfit changes most.
    ax, backend
        As in `plot_null`.

    Returns
    -------
    matplotlib Axes or PlotCollection
    """
    table = build_consequences_table(_get_check_dataset(report))
    if table.empty:
        raise Refusal(
            "This check has no consequences: it followed no quantity. "
            "Run check_model again, with quantities=."
        )
    if var_names is None:
        changes = table["shift"].abs().fillna(0) + (table["widening"] - 1).abs().fillna(0)
        table = table[changes.rank(method="first", ascending=False) <= _MAX_PLOTTED_QUANTITY_COUNT]
    else:
        variables = [label.partition("[")[0] for label in table.index]
        selected = _select_names("The quantities", [*variables, *table.index], var_names)
        table = table[np.isin(variables, selected) | table.index.isin(selected)]
    return render_panels([build_consequences_panel(table)], ax, backend, shared_legend=True)


def plot_check(
    report: ArvizData | StoredCheck | xr.Dataset,
    ax: AxesLike | None = None,
    *,
    var_names: Names | None = None,
    filter_vars: FilterVars = None,
    coords: CoordSelection = None,
    labeller: Labeller | None = None,
    max_panels: int = 12,
    backend: PlotBackend | None = None,
) -> Any:
    """Plot the data beside their fit, and then the diagnostics of `check_model`, causes first.

    A diagnostic's title gives its finding, its effect size and its adjusted p. Its curve has the
    95% simultaneous band of the refitted replicates, and is marked where a rejected one leaves it.
    Counts also get a rootogram, censored times a Kaplan-Meier curve, and locations a map.

    Parameters
    ----------
    report : CheckResult or DataTree
        A check, or ArviZ data that hold one. No model is needed.
    filter_vars : {None, "like", "regex"}
        Read `var_names` as exact names, as substrings, or as regular expressions.
    coords : dict, optional
        Select diagnostics by ``"aspect"``, ``"against"`` or ``"variable"``. The panels of the data
        have the aspect ``"data"``.
    labeller : ArviZ labeller, optional
        Its ``var_name_to_str`` labels the variables and the covariates.
    max_panels : int
        The diagnostics with the weakest evidence are omitted beyond this many panels, or beyond
        the number of axes in `ax`. A single panel shows the first diagnostic.
    ax, var_names, backend
        As in `plot_null`.

    Returns
    -------
    matplotlib Axes, an array of them if there are several panels, or a PlotCollection
    """
    check_count("max_panels", max_panels)
    dataset = _get_check_dataset(report)
    rows, views = read_diagnostic_rows(dataset), read_data_views(dataset)
    variables = [row.variable for row in rows] + [view.variable for view in views]
    selection = [
        ("variable", _filter_variable_names(variables, var_names, filter_vars)),
        *(coords or {}).items(),
    ]
    for key, requested in selection:
        check_choice("Each key of coords", key, ("variable", "aspect", "against"))
        labels = [getattr(item, key) for item in (*rows, *views)]
        selected = _select_names(f"The {key} names", labels, requested)
        rows = [row for row in rows if getattr(row, key) in selected]
        views = [view for view in views if getattr(view, key) in selected]
    panel_limit = max_panels if ax is None else min(max_panels, np.size(np.asarray(ax)))
    format_label = str if labeller is None else lambda name: labeller.var_name_to_str(name) or ""
    panels = build_check_panels(dataset, rows, views, panel_limit, format_label)
    return render_panels(panels, ax, backend, shared_legend=True)


def _read_study_pvalues(
    study: StudyResult | xr.Dataset, coords: CoordSelection
) -> dict[str, Array]:
    """Return the p-values (sample,) of each selected test, without its refused samples."""
    dataset = getattr(study, "dataset", study)
    if not isinstance(dataset, xr.Dataset) or "sample" not in dataset.dims:
        raise Refusal("This plot needs the result of rejection_study.")
    if set(coords or {}) - {"test"}:
        raise Refusal(f"coords may select by 'test' only, not {list(coords or {})}.")
    names = _select_names(
        "The tests", list(map(str, dataset["test"].values)), (coords or {}).get("test")
    )
    return {name: dataset["pvalue"].sel(test=name).dropna("sample").values for name in names}


def plot_pvalues(
    study: StudyResult | xr.Dataset,
    ax: AxesLike | None = None,
    *,
    coords: CoordSelection = None,
    backend: PlotBackend | None = None,
) -> Any:
    """Plot a histogram of each test's p-values in a `rejection_study`.

    Parameters
    ----------
    study : StudyResult or xarray.Dataset
        The result of `rejection_study`.
    coords : dict, optional
        Select tests by ``"test"``.
    ax, backend
        As in `plot_null`.

    Returns
    -------
    matplotlib Axes, an array of them if there are several panels, or a PlotCollection
    """
    pvalues_by_test = _read_study_pvalues(study, coords)
    panels = [build_pvalue_panel(name, pvalues) for name, pvalues in pvalues_by_test.items()]
    return render_panels(panels, ax, backend)


def plot_size(
    study: StudyResult | xr.Dataset,
    ax: AxesLike | None = None,
    *,
    coords: CoordSelection = None,
    backend: PlotBackend | None = None,
) -> Any:
    """Plot each test's rejection rate against the nominal level, up to 0.2.

    The arguments are those of `plot_pvalues`.

    Returns
    -------
    matplotlib Axes or PlotCollection
    """
    return render_panels(
        [build_rejection_rate_panel(_read_study_pvalues(study, coords))], ax, backend
    )


def plot_threshold_scan(
    scan: ScanResult | xr.Dataset, ax: AxesLike | None = None, *, backend: PlotBackend | None = None
) -> Any:
    """Plot p, and the posterior interval of the shape, against the threshold, in two panels.

    Parameters
    ----------
    scan : ScanResult or xarray.Dataset
        The result of `threshold_scan`.
    ax, backend
        As in `plot_null`.

    Returns
    -------
    array of two matplotlib Axes, or a PlotCollection
    """
    dataset = getattr(scan, "dataset", scan)
    if not isinstance(dataset, xr.Dataset) or "forward_stop" not in dataset:
        raise Refusal("This plot needs the result of threshold_scan.")
    return render_panels(build_scan_panels(dataset), ax, backend)
