"""Format a stored test as text and tables, and the pieces that a check's report shares with it."""

import textwrap
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_gof.results import schema

#: The title of the report, by the stored attribute ``method``.
METHOD_TITLES = {
    "calibrated": "Calibrated posterior predictive test",
    "conditional": "Conditional calibrated posterior predictive test",
    "bootstrap": "Parametric bootstrap test",
    "posterior_predictive": "Posterior predictive check (uncalibrated)",
    "plugin": "Plug-in test (uncalibrated)",
    "exact": "Exact Monte Carlo test (no free parameters)",
}
# How the statistic is evaluated, by the stored attribute ``estimate``.
_ESTIMATE_DESCRIPTIONS = {
    "posterior": "averaged over the posterior",
    "mle": "at the maximum likelihood estimate",
    "map": "at the posterior mode",
    "mean": "at the posterior mean",
    "moments": "at the moment estimate",
    "callable": "at a custom estimate",
    "ppp": "as an ordinary posterior predictive p-value",
    "draw": "at each posterior draw",
    "none": "of the data under no fitted parameter",
}
# How the replicates are simulated, by the stored attribute ``method``.
_REPLICATE_DESCRIPTIONS = {
    "calibrated": "posterior predictive replicates",
    "conditional": "posterior predictive replicates",
    "bootstrap": "replicates drawn at the estimate",
    "posterior_predictive": "posterior predictive replicates",
    "plugin": "replicates drawn at the estimate",
    "exact": "replicates drawn from the model",
}


@dataclass(frozen=True)
class PValueStatement:
    """The text that follows "p" in a report, such as "= 0.312 ± 0.015" or "< 0.002".

    Attributes
    ----------
    relation : {"=", "<", "is"}
        "=" for an estimate, "<" for an upper bound, and "is" for an undefined p-value.
    value : str
        The formatted estimate or bound, or "undefined".
    """

    relation: Literal["=", "<", "is"]
    value: str

    @property
    def is_bound(self) -> bool:
        """Whether `value` is an upper bound, because no replicate was as extreme as the data."""
        return self.relation == "<"

    @property
    def header_text(self) -> str:
        """The statement without an equals sign, for a report's header."""
        return self.value if self.relation == "=" else str(self)

    def __str__(self) -> str:
        return f"{self.relation} {self.value}"


def _format_pvalue_with_error(p: float, error: float) -> str:
    """Format `p` ± `error`, with two significant digits of `error` and 3 to 12 decimals."""
    digits = int(np.clip(1 - np.floor(np.log10(max(error, 1e-12))), 3, 12))
    return f"{p:.{digits}f} ± {error:.{digits}f}"


def format_pvalue_statement(
    p: float, error: float, dataset: xr.Dataset, two_sided: bool = False
) -> PValueStatement:
    """Format a p-value with its error, or as an upper bound if no replicate was as extreme.

    Parameters
    ----------
    p, error : float
        The p-value and its Monte Carlo standard error.
    dataset : xarray.Dataset
        The stored test or check, whose number of replicates sets the resolution of `p`.
    two_sided : bool
        Whether `p` is two-sided, which doubles its smallest possible value.

    Returns
    -------
    PValueStatement
    """
    if np.isnan(p):
        return PValueStatement("is", "undefined")
    # The resolution of p is `step`, and p equals half of it if no replicate is as extreme.
    step = (2 if two_sided else 1) / (schema.count_compared_replicates(dataset) + 1)
    if p > 0.75 * step:
        return PValueStatement("=", _format_pvalue_with_error(p, error))
    digits = 1 - int(np.floor(np.log10(step)))
    bound = np.ceil(round(step * 10**digits, 6)) / 10**digits
    return PValueStatement("<", f"{bound:.{digits}f}")


def format_test_pvalue(test: xr.Dataset) -> PValueStatement:
    """Format the p-value of one test of a result.

    Parameters
    ----------
    test : xarray.Dataset
        An element of `schema.split_by_test`.

    Returns
    -------
    PValueStatement
    """
    two_sided = test["test_tail"].item() == "two-sided"
    return format_pvalue_statement(
        float(test["test_pvalue"]), float(test["test_mcse"]), test, two_sided
    )


def _format_combined_pvalue(dataset: xr.Dataset) -> PValueStatement:
    """Format the combined p-value, or that of the only test whose p-value is defined."""
    if np.count_nonzero(dataset["test_pvalue"].notnull()) == 1:
        return next(
            format_test_pvalue(test)
            for test in schema.split_by_test(dataset)
            if test["test_pvalue"] >= 0
        )
    return format_pvalue_statement(float(dataset["pvalue"]), float(dataset["mcse"]), dataset)


def build_display_summary(dataset: xr.Dataset) -> pd.DataFrame:
    """Build the summary table for display, with its p-values formatted as estimates or bounds.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored test.

    Returns
    -------
    DataFrame
        As `build_test_summary`, but the column ``pvalue`` holds strings.
    """
    table = build_test_summary(dataset)
    statements = map(format_test_pvalue, schema.split_by_test(dataset))
    table["pvalue"] = [
        str(statement) if statement.is_bound else f"{p:.4g}"
        for statement, p in zip(statements, table["pvalue"], strict=True)
    ]
    return table


def build_test_summary(dataset: xr.Dataset) -> pd.DataFrame:
    """Build the table that `GofResult.summary` returns.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored test.

    Returns
    -------
    DataFrame
        A row for each test, indexed by variable, statistic and, if there are groups, group.
    """
    rows = []
    for test in schema.split_by_test(dataset):
        null_values = schema.select_compared_replicates(test)["null_distribution"].values
        null_values = null_values[~np.isnan(null_values)]
        rows.append(
            {
                **{
                    key: str(test[f"test_{key}"].item())
                    for key in ("variable", "statistic", "group", "tail")
                },
                "observed": float(test["statistic"]),
                "null_median": np.median(null_values),
                "pvalue": float(test["test_pvalue"]),
                "mcse": float(test["test_mcse"]),
            }
        )
    table = pd.DataFrame(rows)
    if (table["group"] == "").all():
        return table.drop(columns="group").set_index(["variable", "statistic"])
    return table.set_index(["variable", "statistic", "group"])


def split_caveat_messages(dataset: xr.Dataset) -> tuple[list[str], list[str]]:
    """Split the messages of the stored caveats by their position in the report.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored test or check.

    Returns
    -------
    warnings : list of str
        The messages that precede the result.
    notes : list of str
        The messages that follow it.
    """
    caveats = schema.read_caveats(dataset)
    return (
        [caveat.message for caveat in caveats if caveat.heads_the_report],
        [caveat.message for caveat in caveats if not caveat.heads_the_report],
    )


def _read_statistic_titles(dataset: xr.Dataset) -> list[str]:
    return list(dict.fromkeys(map(str, np.atleast_1d(dataset["test_title"].values))))


def format_sample_sizes(dataset: xr.Dataset) -> str:
    """Format the observed variables and their sizes.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored test or check.

    Returns
    -------
    str
        Such as "y (n = 100), z (n = 40)".
    """
    pairs = zip(dataset["observed"].values, dataset["n_observed"].values, strict=True)
    return ", ".join(f"{name} (n = {n})" for name, n in pairs)


def build_run_header(dataset: xr.Dataset) -> dict[str, str]:
    """Build the header fields that describe the replicates and their refits.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored test or check.

    Returns
    -------
    dict of str to str
        The text of each field by its label, in display order.
    """
    attrs, header = dataset.attrs, {}
    replicate_count, failed_count = int(dataset["n_replicates"]), int(dataset["n_failed"])
    refits = "no refits" if attrs["engine"] == "none" else f"refitted by {attrs['engine']}"
    header["replicates"] = f"{replicate_count}, {refits}; {failed_count} failed"
    if "compared" in dataset:
        header["compared with"] = (
            f"the {schema.count_compared_replicates(dataset)} with the nearest estimates"
        )
    if attrs["redrawn"]:
        header["redrawn"] = attrs["redrawn"]
    if attrs["stopped_by"] != schema.StopReason.COMPLETED:
        header["stopped early"] = attrs["stopped_by"]
    return header


def describe_run(dataset: xr.Dataset) -> list[str]:
    """Describe the conditioning, the redrawn variables and any early stop, for a paragraph.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored test or check.

    Returns
    -------
    list of str
        A sentence for each of these that applies.
    """
    attrs, sentences = dataset.attrs, []
    if "compared" in dataset:
        compared_count = schema.count_compared_replicates(dataset)
        sentences.append(
            f"The data were ranked among the {compared_count} whose estimates were "
            "nearest to their own (after Bayarri and Berger 2000)."
        )
    if attrs["redrawn"]:
        sentences.append(f"Each replicate had new values of {attrs['redrawn']} from the prior.")
    if attrs["stopped_by"] != schema.StopReason.COMPLETED:
        sentences.append(f"The test stopped early ({attrs['stopped_by']}).")
    return sentences


def build_test_header(dataset: xr.Dataset) -> dict[str, str]:
    """Build the header of a test's report.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored test.

    Returns
    -------
    dict of str to str
        The text of each field by its label, in display order.
    """
    attrs, has_several_tests = dataset.attrs, "test" in dataset.dims
    titles = ", ".join(_read_statistic_titles(dataset))
    header = {
        "data": format_sample_sizes(dataset),
        "statistic": f"{titles}, {_ESTIMATE_DESCRIPTIONS[attrs['estimate']]}",
    }
    if not has_several_tests:
        tail = dataset["test_tail"].item()
        sides = "two-sided test" if tail == "two-sided" else f"{tail} tail"
        header["observed"] = f"{float(dataset['statistic']):.4g} ({sides})"
    header |= build_run_header(dataset)
    statement = _format_combined_pvalue(dataset)
    remark = "no replicate was as extreme" if statement.is_bound else "Monte Carlo error"
    header["combined p" if has_several_tests else "p-value"] = f"{statement.header_text} ({remark})"
    return header


def wrap_message(label: str, message: str) -> str:
    """Wrap a message to the width of a report, with a hanging indent.

    Parameters
    ----------
    label : str
        The prefix of the first line. Later lines are indented by its length.
    message : str
        The text to wrap.

    Returns
    -------
    str
    """
    return textwrap.fill(message, 96, initial_indent=label, subsequent_indent=" " * len(label))


def format_test_text(dataset: xr.Dataset) -> str:
    """Format a test as the plain-text report that its ``repr`` shows.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored test.

    Returns
    -------
    str
    """
    warnings, notes = split_caveat_messages(dataset)
    lines = [wrap_message("Warning: ", warning) for warning in warnings]
    lines.append(METHOD_TITLES[dataset.attrs["method"]])
    lines += [f"  {name:<14}{value}" for name, value in build_test_header(dataset).items()]
    if "test" in dataset.dims:
        table = build_display_summary(dataset).to_string(float_format="{:.4g}".format)
        lines += ["", textwrap.indent(table, "  ")]
    lines += [wrap_message("  Note: ", note) for note in notes]
    return "\n".join(lines)


def format_test_paragraph(dataset: xr.Dataset, level: float) -> str:
    """Describe a test, its verdict and its caveats in one paragraph.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored test.
    level : float
        The significance level of the verdict.

    Returns
    -------
    str
    """
    attrs, (warnings, notes) = dataset.attrs, split_caveat_messages(dataset)
    method, titles = attrs["method"], _read_statistic_titles(dataset)
    method_name = METHOD_TITLES[method][0].lower() + METHOD_TITLES[method][1:]
    sentences = [
        f"We checked the model's fit to {format_sample_sizes(dataset)} with "
        f"{'an' if method_name[0] == 'e' else 'a'} {method_name}"
        f"{' (van der Merwe 2014)' if method in ('calibrated', 'conditional') else ''}, using the "
        f"{' and '.join(titles)} statistic{'s' if len(titles) > 1 else ''}, "
        f"{_ESTIMATE_DESCRIPTIONS[attrs['estimate']]}.",
        f"The null distribution came from {int(dataset['n_replicates'])} "
        f"{_REPLICATE_DESCRIPTIONS[method]}"
        + ("." if attrs["engine"] == "none" else ", to each of which the model was refitted."),
    ]
    sentences += describe_run(dataset)
    statement = _format_combined_pvalue(dataset)
    remark = "no replicate was as extreme" if statement.is_bound else "Monte Carlo standard error"
    pvalue_text = f"p {statement} ({remark})"
    if "test" in dataset.dims:
        sentences.append(
            f"The smallest of the {int(dataset['test_pvalue'].count())} p-values, adjusted for "
            f"that choice on the same replicates, gave {pvalue_text}."
        )
    else:
        sentences.append(
            f"The observed statistic was {float(dataset['statistic']):.3g}, giving {pvalue_text}."
        )
    verdict = schema.compute_verdict(dataset, level)
    if verdict == schema.Verdict.MISFIT:
        sentences.append(f"This is evidence of misfit at the {100 * level:g}% level.")
    elif verdict == schema.Verdict.NO_MISFIT:
        sentences.append(
            f"The test found no misfit at the {100 * level:g}% level, which does not rule out "
            "departures that it has little power to detect."
        )
    else:
        sentences.append(f"At this precision the verdict at the {100 * level:g}% level is open.")
    return " ".join(warnings + sentences + notes)
