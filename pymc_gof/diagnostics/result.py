"""The result of `check_model`, and the comparison of several such results."""

from collections.abc import Mapping

import pandas as pd
import xarray as xr

from pymc_gof.aliases import FilePath
from pymc_gof.exceptions import Refusal
from pymc_gof.files import open_for_replacement, resolve_path
from pymc_gof.plots.check_panels import build_check_panels
from pymc_gof.plots.render import render_png
from pymc_gof.results.check_schema import (
    count_checked_values,
    read_absorbed_diagnostics,
    read_data_views,
    read_diagnostic_rows,
    read_residuals,
)
from pymc_gof.results.check_text import (
    build_check_summary,
    build_consequences_table,
    build_influence_table,
    format_check_paragraph,
    format_check_text,
    format_diagnostic_label,
)
from pymc_gof.results.html import EmbeddedFigure, render_check_html
from pymc_gof.results.result import StoredCheck


class CheckResult(StoredCheck):
    """The findings of `check_model`: a view of the dataset that is stored with the ArviZ data.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check. To open one from ArviZ data, use `from_idata`.
    idata : DataTree, optional
        The ArviZ data that it belongs to.

    Attributes
    ----------
    dataset : xarray.Dataset
        All the stored values.
    idata : DataTree
        The ArviZ data that was passed to the check or, if none was, new data with the posterior
        that the check drew.
    """

    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each diagnostic, in the order of the report.

        Returns
        -------
        DataFrame
            Primary findings come first, then secondary ones, and then the rest by their evidence.
            ``pvalue`` is unadjusted, and ``adjusted_pvalue`` allows for all the diagnostics. A
            diagnostic that is rejected, or that explains one that is, has a ``finding`` and a
            ``remedy``. ``echo_of`` names another misfit that would explain it.

            ``size`` is the effect size, with a 90% interval from ``size_lower`` to ``size_upper``,
            and ``measure`` defines it. A size that cannot be estimated is NaN.
        """
        return build_check_summary(self.dataset)

    def consequences(self) -> pd.DataFrame:
        """Return the impact of the misfit on each of the check's `quantities`.

        Returns
        -------
        DataFrame
            Indexed by ArviZ's labels. ``mean`` and ``sd`` are those of the posterior. ``widening``
            is the factor by which its interval is too narrow. ``shift`` is the change in the mean,
            in units of ``sd``, under the remedy of the first finding; NaN if unknown. ``cause``
            names the finding behind the larger of the two, if either matters.
        """
        return build_consequences_table(self.dataset)

    def influence(self) -> pd.DataFrame:
        """Return the ten rows of the data with the most influence on the `quantities`.

        Returns
        -------
        DataFrame
            Indexed by the rows' labels. Without the row, the mean of ``quantity`` would change by
            ``shift`` posterior standard deviations, which is ``change`` in the quantity's units.
            No other quantity would shift as far.
        """
        return build_influence_table(self.dataset)

    @property
    def residuals(self) -> xr.Dataset:
        """Each checked variable's residuals, under its own name, dims and coords.

        A residual is the posterior mean of a value's normal score. It is NaN for a missing value,
        and for one that the model conditions on, such as the start of a series.
        """
        return read_residuals(self.dataset)

    def paragraph(self) -> str:
        """Describe the check, its findings and its caveats in plain text, for a paper."""
        return format_check_paragraph(self.dataset)

    def to_html(self, path: FilePath) -> None:
        """Write the report to one self-contained HTML file.

        It has the decision, the findings, the consequences, the figure, the table, the paragraph,
        and the seed and the versions that reproduce it. A notebook shows the same. The figure
        needs matplotlib.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced atomically.
        """
        document = render_check_html(self.dataset, _render_figure(self.dataset), standalone=True)
        with open_for_replacement(resolve_path(path)) as file:
            file.write(document.encode())

    def __repr__(self) -> str:
        return format_check_text(self.dataset)

    def _repr_html_(self) -> str:
        return render_check_html(self.dataset, _render_figure(self.dataset))


def _render_figure(dataset: xr.Dataset) -> EmbeddedFigure | str:
    """Render the figure of a check, or return the error message if matplotlib is missing."""
    panels = build_check_panels(dataset, read_diagnostic_rows(dataset), read_data_views(dataset))
    try:
        png = render_png(panels)
    except ImportError as error:
        return str(error)
    return EmbeddedFigure(png, ". ".join(panel.title.partition("\n")[0] for panel in panels))


def compare_checks(reports: Mapping[str, CheckResult]) -> pd.DataFrame:
    """Compare the checks of several models of the same data: resolved and remaining findings.

    Parameters
    ----------
    reports : dict
        The results of `check_model` by name, in the order in which the models were tried.

    Returns
    -------
    DataFrame
        A row for each model, with its overall ``pvalue``. ``left`` lists the causes of its misfit,
        in their order. The other columns compare it with the previous model: ``mended`` lists the
        findings that are gone, and ``new`` those that have appeared. ``not_asked`` lists earlier
        findings that its check did not look for, as when a covariate was not passed again.
        ``largest_widening`` and ``largest_shift`` give the impact of the remaining misfit.

    Raises
    ------
    Refusal
        If the checks have different numbers of observations.

    Examples
    --------
    >>> import pymc_gof as pm_gof
    >>> sample = [0.46, 0.40, 0.36, 0.47, 0.35, 0.59, 0.48, 0.45, 0.21, 0.14]
    >>> report = pm_gof.check_model(pm_gof.gamma_model(sample), random_seed=1, progressbar=False)
    >>> list(pm_gof.compare_checks({"gamma": report}))
    ['pvalue', 'left', 'mended', 'new', 'not_asked', 'largest_widening', 'largest_shift']
    """
    _check_comparable(reports)
    table: list[dict[str, float | str]] = []
    previous_findings: list[str] = []
    for report in reports.values():
        rows = read_diagnostic_rows(report.dataset)
        labels = [_format_comparison_label(report, *row[:3]) for row in rows]
        covered_labels = labels + [
            _format_comparison_label(report, *key)
            for key in read_absorbed_diagnostics(report.dataset)
        ]
        findings = [label for label, row in zip(labels, rows, strict=True) if row.finding]
        absent = [label for label in previous_findings if label not in findings]
        added = [label for label in findings if table and label not in previous_findings]
        consequences = report.consequences()
        table.append(
            {
                "pvalue": report.pvalue,
                "left": "; ".join(labels[k] for k, row in enumerate(rows) if row.cause == k),
                "mended": "; ".join(label for label in absent if label in covered_labels),
                "new": "; ".join(added),
                "not_asked": "; ".join(label for label in absent if label not in covered_labels),
                "largest_widening": consequences["widening"].max(),
                "largest_shift": consequences["shift"].abs().max(),
            }
        )
        previous_findings = findings
    return pd.DataFrame(table, pd.Index(list(reports), name="model"))


def _check_comparable(reports: Mapping[str, CheckResult]) -> None:
    """Raise a Refusal unless `reports` maps names to checks with equal numbers of values."""
    is_mapping = isinstance(reports, Mapping) and bool(reports)
    if not is_mapping or not all(isinstance(report, CheckResult) for report in reports.values()):
        raise Refusal(
            "compare_checks takes a dict of results of check_model, such as "
            "{'poisson': first, 'negative binomial': second}."
        )
    sizes = {name: count_checked_values(report.dataset) for name, report in reports.items()}
    if len(set(sizes.values())) > 1:
        raise Refusal(
            f"The checks are of different data, with these numbers of values: {sizes}. Fit each "
            "model to the same observations."
        )


def _format_comparison_label(report: CheckResult, variable: str, aspect: str, against: str) -> str:
    """Label a diagnostic. A single response is not named: another model may rename it."""
    label = format_diagnostic_label(aspect, against)
    is_only_response = list(report.dataset["observed"].values) == [variable]
    return label if is_only_response else f"{variable}: {label}"
