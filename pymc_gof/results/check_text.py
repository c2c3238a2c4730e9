"""Format a stored check as text and tables, and store the consequences that two tables show.

docs/format.md describes the stored variables.
"""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_gof.aliases import Array
from pymc_gof.results import schema
from pymc_gof.results.check_schema import (
    DiagnosticRow,
    read_absorbed_diagnostics,
    read_diagnostic_rows,
)
from pymc_gof.results.text import (
    PValueStatement,
    build_run_header,
    describe_run,
    format_pvalue_statement,
    format_sample_sizes,
    split_caveat_messages,
    wrap_message,
)

CHECK_REPORT_TITLE = "Calibrated model check"
_LIMITATIONS_NOTE = (
    "The check cannot see a predictor that it was not given, a bias in how the data were gathered, "
    "or misfit beyond their range."
)
# A list of diagnostics names at most this many covariates for one aspect.
_MAX_LISTED_COVARIATE_COUNT = 8
_SPATIAL_DEPENDENCE_LABELS = {
    "location": "dependence in space",
    "adjacency": "dependence between neighbours",
}
# The preposition between an aspect and its covariate, where it is not "against".
_ASPECT_PREPOSITIONS = {"interaction": "of", "slopes": "of", "season": "in"}

# The aspects whose effect size is that of a term missing from the mean.
_MISSING_TERM_ASPECTS = ("mean", "interaction", "slopes", "link", "season")
# The bound that each group of aspects sets. `low` and `high` are the minimum and the maximum of
# their intervals' endpoints, and `largest` is the maximum absolute value.
_SIZE_BOUND_TEMPLATES = {
    _MISSING_TERM_ASPECTS: "any missing term is below {high} residual deviations",
    ("spread",): "the widest spread is below {high} times the narrowest",
    ("dependence",): "any autocorrelation is below {largest}",
    ("dispersion",): "the variance is {low} to {high} times the model's",
    ("zeros",): "the zeros are {low} to {high} times those expected",
    ("shape",): "any predicted probability is off by less than {high}",
}
# The unit of each aspect's effect size, for panel titles, which are too short for its measure.
_SIZE_UNITS = dict.fromkeys(_MISSING_TERM_ASPECTS, " sd") | {
    "spread": " times",
    "dispersion": " times",
    "zeros": " times",
    "outliers": " sd",
}
# A bound of this size or more is uninformative, and is not reported.
_MAX_REPORTED_SIZE_BOUND = 20


class _FindingGroup(NamedTuple):
    """A primary finding, and the secondary findings that it may explain."""

    primary_row: DiagnosticRow
    secondary_rows: list[DiagnosticRow]


class QuantityEstimates(NamedTuple):
    """The posterior summary of each quantity, and the impact of the misfit on it.

    Attributes
    ----------
    label : sequence of str
        The ArviZ label of each quantity.
    mean, sd : ndarray, shape (quantity,)
        The posterior mean and standard deviation.
    widening : ndarray, shape (quantity,)
        The factor by which the posterior interval is too narrow.
    shift : ndarray, shape (quantity,)
        The change in the mean under the first remedy, in units of `sd`; NaN if unknown.
    cause : ndarray of int, shape (quantity,)
        The index of the diagnostic responsible for the impact, or -1.
    """

    label: Sequence[str]
    mean: Array
    sd: Array
    widening: Array
    shift: Array
    cause: Array


class InfluentialObservation(NamedTuple):
    """An observation whose removal would shift a quantity.

    Attributes
    ----------
    variable, row : str
        The name of the observed variable, and the label of the observation.
    quantity : int
        The index of the quantity that would shift most.
    shift : float
        The change in that quantity's mean, in posterior standard deviations.
    """

    variable: str
    row: str
    quantity: int
    shift: float


def _format_size_value(value: float) -> str:
    if abs(value) >= 1e5 or 0 < abs(value) < 0.001:
        return f"{value:.2g}"
    decimals = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2
    return f"{value:z.{decimals + (0 < abs(value) < 0.1)}f}"


def _format_size_interval(row: DiagnosticRow) -> str:
    return f"({_format_size_value(row.size_lower)} to {_format_size_value(row.size_upper)})"


def format_short_effect_size(row: DiagnosticRow) -> str:
    """Format an effect size and its interval for a panel title.

    Parameters
    ----------
    row : DiagnosticRow
        A diagnostic with an effect size.

    Returns
    -------
    str
        Such as "size 0.42 sd (0.31 to 0.55)".
    """
    unit = _SIZE_UNITS.get(row.aspect, "")
    return f"size {_format_size_value(row.size)}{unit} {_format_size_interval(row)}"


def _describe_effect_size(row: DiagnosticRow) -> list[str]:
    """State the effect size and the z-score, which stays informative when p is at its minimum."""
    if np.isnan(row.size):
        return []
    size = f"{_format_size_value(row.size)} {_format_size_interval(row)}"
    z_text = f"{abs(row.z_score):.{0 if abs(row.z_score) >= 10 else 1}f}"
    return [f"Size: {size}, as the {row.measure}. The evidence is z = {z_text}."]


def _describe_size_bounds(rows: Sequence[DiagnosticRow]) -> list[str]:
    """State the loosest effect size bound of each aspect without a finding, if there is any."""
    clauses = []
    for aspects, template in _SIZE_BOUND_TEMPLATES.items():
        aspect_rows = [row for row in rows if row.aspect in aspects]
        if any(row.finding for row in aspect_rows):
            continue
        endpoints = np.array(
            [[row.size_lower, row.size_upper] for row in aspect_rows if not np.isnan(row.size)]
        )
        if endpoints.size and endpoints.max() < _MAX_REPORTED_SIZE_BOUND:
            bounds = endpoints.min(), endpoints.max(), np.abs(endpoints).max()
            low, high, largest = map(_format_size_value, bounds)
            clauses.append(template.format(low=low, high=high, largest=largest))
    if not clauses:
        return []
    return [f"Where nothing was found, the 90% intervals set limits: {'; '.join(clauses)}."]


def format_diagnostic_label(aspect: str, against: str) -> str:
    """Return the short name of a diagnostic.

    Parameters
    ----------
    aspect : str
        What the diagnostic tests, such as "mean".
    against : str
        Its covariate, the name of a custom diagnostic, or "".

    Returns
    -------
    str
        Such as "mean against x".
    """
    if aspect == "custom":
        return against
    if aspect == "dependence" and against:
        return _SPATIAL_DEPENDENCE_LABELS.get(against, f"dependence along {against}")
    if aspect == "link":
        return aspect
    if aspect in _ASPECT_PREPOSITIONS and against:
        return f"{aspect} {_ASPECT_PREPOSITIONS[aspect]} {against}"
    return f"{aspect} against {against}" if against else aspect


def format_pvalue_without_error(p: float, dataset: xr.Dataset) -> str:
    """Format the text that follows "p", without the Monte Carlo error.

    Parameters
    ----------
    p : float
        A p-value of the check.
    dataset : xarray.Dataset
        The stored check, whose number of replicates sets the resolution of `p`.

    Returns
    -------
    str
        Such as "= 0.31", or "< 0.002" if no replicate was as extreme.
    """
    statement = format_pvalue_statement(p, 0.0, dataset)
    return str(statement) if statement.is_bound else f"= {p:.2g}"


def _read_finding_groups(dataset: xr.Dataset) -> list[_FindingGroup]:
    rows = read_diagnostic_rows(dataset)
    causes = dict.fromkeys(row.cause for row in rows if row.cause >= 0)
    return [
        _FindingGroup(
            rows[cause], [row for index, row in enumerate(rows) if row.cause == cause != index]
        )
        for cause in causes
    ]


def _format_diagnostic_list(keys: Iterable[tuple[str, str, str]], dataset: xr.Dataset) -> str:
    """List (variable, aspect, against) `keys` by aspect: "mean against x, fitted; shape"."""
    names_by_prefix: dict[str, dict[str, None]] = {}
    for variable, aspect, against in keys:
        if aspect == "effects":
            names_by_prefix.setdefault("effects of", {})[variable] = None
        elif against and aspect not in ("dependence", "custom", "link"):
            variable_clause = "" if variable in dataset["observed"].values else f" of {variable}"
            prefix = f"{aspect}{variable_clause} {_ASPECT_PREPOSITIONS.get(aspect, 'against')}"
            names_by_prefix.setdefault(prefix, {})[against] = None
        else:
            names_by_prefix.setdefault(format_diagnostic_label(aspect, against), {})
    clauses = []
    for prefix, names in sorted(names_by_prefix.items()):
        listed_names = ", ".join(list(names)[:_MAX_LISTED_COVARIATE_COUNT])
        omitted_count = len(names) - _MAX_LISTED_COVARIATE_COUNT
        suffix = f" and {omitted_count} more" if omitted_count > 0 else ""
        clauses.append(f"{prefix} {listed_names}{suffix}".strip())
    return "; ".join(clauses)


def _format_finding_statement(finding: _FindingGroup, dataset: xr.Dataset) -> str:
    row = finding.primary_row
    is_one_of_several = dataset.sizes["observed"] > 1 and row.variable in dataset["observed"].values
    variable_clause = f"in {row.variable}; " if is_one_of_several else ""
    pvalue_text = f"adjusted p {format_pvalue_without_error(row.adjusted_pvalue, dataset)}"
    if row.adjusted_pvalue > dataset.attrs["level"]:
        pvalue_text += "; it is named because its remedy would remove a clear misfit"
    return f"{row.finding} ({variable_clause}{pvalue_text})."


def _format_secondary_findings(finding: _FindingGroup, dataset: xr.Dataset) -> str:
    return _format_diagnostic_list((row[:3] for row in finding.secondary_rows), dataset)


def _describe_size_and_impact(row: DiagnosticRow) -> list[str]:
    return [*_describe_effect_size(row), *filter(None, [row.consequence])]


def _lowercase_first_letter(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]


def _format_advice(finding: _FindingGroup, dataset: xr.Dataset) -> list[str]:
    row = finding.primary_row
    lines = [*_describe_size_and_impact(row), f"Try: {_lowercase_first_letter(row.remedy)}."]
    if finding.secondary_rows:
        lines.append(f"This may also explain: {_format_secondary_findings(finding, dataset)}.")
    return lines


def format_findings_with_advice(dataset: xr.Dataset) -> list[tuple[str, list[str]]]:
    """Format each primary finding with its advice.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    list of (str, list of str)
        The finding's sentence, and the lines on its size, impact, remedy and secondary findings.
    """
    return [
        (_format_finding_statement(finding, dataset), _format_advice(finding, dataset))
        for finding in _read_finding_groups(dataset)
    ]


def build_check_summary(dataset: xr.Dataset) -> pd.DataFrame:
    """Build the table that `CheckResult.summary` returns.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    DataFrame
        A row for each diagnostic, in stored order.
    """
    rows = read_diagnostic_rows(dataset)
    table = pd.DataFrame([row[:7] for row in rows], columns=DiagnosticRow._fields[:7])
    primary_rows = [rows[row.cause] if 0 <= row.cause != i else None for i, row in enumerate(rows)]
    table["echo_of"] = [
        format_diagnostic_label(cause.aspect, cause.against) if cause else ""
        for cause in primary_rows
    ]
    for name in ("measure", "size", "size_lower", "size_upper"):
        table[name] = [getattr(row, name) for row in rows]
    return table


def _format_check_pvalue(dataset: xr.Dataset) -> PValueStatement:
    return format_pvalue_statement(float(dataset["pvalue"]), float(dataset["mcse"]), dataset)


def build_check_header(dataset: xr.Dataset) -> dict[str, str]:
    """Build the header of a check's report.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    dict of str to str
        The text of each field by its label, in display order.
    """
    pvalue_text = _format_check_pvalue(dataset).header_text
    return {
        "data": format_sample_sizes(dataset),
        **build_run_header(dataset),
        "overall p": f"{pvalue_text}, for {_format_diagnostic_count(dataset)}",
    }


def _format_diagnostic_count(dataset: xr.Dataset) -> str:
    count = dataset.sizes["question"]
    return f"{count} question{'s' if count > 1 else ''}"


def _format_significance_level(dataset: xr.Dataset) -> str:
    return f"at the {100 * dataset.attrs['level']:g}% level"


def _is_inconclusive(dataset: xr.Dataset) -> bool:
    return schema.compute_verdict(dataset, dataset.attrs["level"]) == schema.Verdict.OPEN


def _describe_inconclusive_verdict(dataset: xr.Dataset) -> str:
    level, p = dataset.attrs["level"], float(dataset["pvalue"])
    reason = "the failed refits could turn it"
    if abs(p - level) <= 2 * float(dataset["mcse"]):
        reason = "p is within two Monte Carlo errors of that level"
    return f"The verdict {_format_significance_level(dataset)} is open: {reason}."


def _describe_absorbed_diagnostics(dataset: xr.Dataset) -> list[str]:
    absorbed = read_absorbed_diagnostics(dataset)
    if not absorbed:
        return []
    return [f"Left out, since the fit absorbs them: {_format_diagnostic_list(absorbed, dataset)}."]


def describe_check_verdict(dataset: xr.Dataset) -> list[str]:
    """State the verdict, and whether the misfit affects the estimates.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    list of str
        The sentences that follow the report's title; possibly none.
    """
    sentences = []
    if _is_inconclusive(dataset):
        sentences.append(_describe_inconclusive_verdict(dataset))
        if not _read_finding_groups(dataset):
            strongest = _format_diagnostic_list([read_diagnostic_rows(dataset)[0][:3]], dataset)
            sentences.append(f"The strongest evidence is in: {strongest}.")
        sentences.append("More n_replicates, or more draws in each refit, may decide it.")
    elif not _read_finding_groups(dataset):
        sentences.append(f"No misfit was found {_format_significance_level(dataset)}.")
    return [*sentences, *_read_impact_summary(dataset)]


def _read_impact_summary(dataset: xr.Dataset) -> list[str]:
    return [sentence] if (sentence := dataset.attrs["decision"]) else []


def format_check_footer(dataset: xr.Dataset) -> list[str]:
    """Format the effect size bounds, the limitations and the list of diagnostics.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    list of str
        The paragraphs that follow the findings.
    """
    rows = read_diagnostic_rows(dataset)
    diagnostic_list = f"Asked: {_format_diagnostic_list((row[:3] for row in rows), dataset)}."
    return [
        *_describe_size_bounds(rows),
        _LIMITATIONS_NOTE,
        diagnostic_list,
        *_describe_absorbed_diagnostics(dataset),
    ]


def format_check_text(dataset: xr.Dataset) -> str:
    """Format a check as the plain-text report that its ``repr`` shows.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    str
    """
    warnings, notes = split_caveat_messages(dataset)
    findings = format_findings_with_advice(dataset)
    lines = [wrap_message("Warning: ", warning) for warning in warnings]
    lines += [
        CHECK_REPORT_TITLE,
        *(wrap_message("  ", sentence) for sentence in describe_check_verdict(dataset)),
    ]
    lines += [*(f"  {name:<14}{value}" for name, value in build_check_header(dataset).items()), ""]
    for number, (statement, advice) in enumerate(findings, 1):
        lines.append(wrap_message(f"{number:3}. ", statement))
        lines += [wrap_message(" " * 5, line) for line in advice]
    lines += [""] * bool(findings)
    for line in format_check_footer(dataset):
        lines.append(textwrap.fill(line, 96, initial_indent="  ", subsequent_indent="    "))
    return "\n".join(lines + [wrap_message("  Note: ", note) for note in notes])


def format_check_paragraph(dataset: xr.Dataset) -> str:
    """Describe a check, its findings and its caveats in one paragraph.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    str
    """
    warnings, notes = split_caveat_messages(dataset)
    rows, findings = read_diagnostic_rows(dataset), _read_finding_groups(dataset)
    diagnostic_list = _format_diagnostic_list((row[:3] for row in rows), dataset)
    has_refits = dataset.attrs["engine"] != "none"
    refit_clause = ", to each of which the model was refitted" if has_refits else ""
    statement = _format_check_pvalue(dataset)
    sentences = [
        f"We checked the model's fit to {format_sample_sizes(dataset)} with "
        f"{_format_diagnostic_count(dataset)} about its quantile residuals ({diagnostic_list}).",
        *_describe_absorbed_diagnostics(dataset),
        f"These were calibrated together on {int(dataset['n_replicates'])} posterior predictive "
        f"replicates{refit_clause} (van der Merwe 2014).",
        *describe_run(dataset),
        f"Overall, p {statement}{'' if statement.is_bound else ' (Monte Carlo standard error)'}.",
    ]
    for finding in findings:
        sentences += [
            _format_finding_statement(finding, dataset),
            *_describe_size_and_impact(finding.primary_row),
            f"The usual remedy is this: {_lowercase_first_letter(finding.primary_row.remedy)}.",
        ]
        if finding.secondary_rows:
            secondary_list = _format_secondary_findings(finding, dataset)
            sentences.append(f"That may also explain the misfit in {secondary_list}.")
    if _is_inconclusive(dataset):
        sentences.append(_describe_inconclusive_verdict(dataset))
    elif not findings:
        sentences.append(
            f"The check found no misfit {_format_significance_level(dataset)}, which does not "
            "rule out departures that it has little power to detect."
        )
    sentences += [*_read_impact_summary(dataset), *_describe_size_bounds(rows), _LIMITATIONS_NOTE]
    return " ".join(warnings + sentences + notes)


def assign_consequences(
    dataset: xr.Dataset,
    estimates: QuantityEstimates,
    observations: Sequence[InfluentialObservation],
) -> xr.Dataset:
    """Add the impact of the misfit to a stored check.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.
    estimates : QuantityEstimates
        Stored along the dim ``quantity``, unless there are no quantities.
    observations : sequence of InfluentialObservation
        Stored along the dim ``mover``, unless there are none.

    Returns
    -------
    xarray.Dataset
        A copy of `dataset` with the new variables.
    """
    data: dict[str, Any] = {}
    if estimates.label:
        data |= {
            f"quantity_{field}": ("quantity", values)
            for field, values in estimates._asdict().items()
        }
    for name, column in zip(
        InfluentialObservation._fields, zip(*observations, strict=True), strict=False
    ):
        data[f"mover_{name}"] = "mover", list(column)
    return dataset.assign(data)


def _read_dimension_table(dataset: xr.Dataset, dim: str, names: Sequence[str]) -> pd.DataFrame:
    """Read the variables along `dim` as a table. A dim of length zero is not stored."""
    if dim not in dataset.dims:
        return pd.DataFrame({name: np.empty(0) for name in names})
    return pd.DataFrame({name: dataset[f"{dim}_{name}"].values for name in names})


def build_consequences_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Build the table that `CheckResult.consequences` returns.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    DataFrame
        A row for each quantity, indexed by its label.
    """
    table = _read_dimension_table(dataset, "quantity", QuantityEstimates._fields)
    rows = read_diagnostic_rows(dataset)
    causes = [
        format_diagnostic_label(rows[k].aspect, rows[k].against) if k >= 0 else ""
        for k in table["cause"]
    ]
    table = table.assign(cause=np.array(causes, object))
    return table.set_index("label").rename_axis(None)


def build_influence_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Build the table that `CheckResult.influence` returns.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored check.

    Returns
    -------
    DataFrame
        A row for each influential observation, indexed by its label.
    """
    table = _read_dimension_table(dataset, "mover", InfluentialObservation._fields)
    quantities = _read_dimension_table(dataset, "quantity", QuantityEstimates._fields)
    shifted = quantities.iloc[table["quantity"].astype(int)]
    table = table.assign(
        quantity=shifted["label"].values, change=table["shift"] * shifted["sd"].values
    )
    return table.set_index(_parse_row_labels(list(table.pop("row"))))


def _parse_row_labels(texts: list[str]) -> pd.Index:
    """Convert stored labels to an index: of integers if all are, so that it can select rows."""
    are_integers = all(
        text.isascii() and text.isdigit() and str(int(text)) == text for text in texts
    )
    return pd.Index(list(map(int, texts)) if are_integers else texts, name="row")
