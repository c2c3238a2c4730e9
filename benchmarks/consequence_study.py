"""How near `check_model` comes to the true size of a misfit, and to its consequences.

python benchmarks/consequence_study.py sizes                     # every aspect, at both n
python benchmarks/consequence_study.py sizes none --rows 200     # both families, with no fault
python benchmarks/consequence_study.py widening hierarchy        # every design of one kind
python benchmarks/consequence_study.py shift logistic-square     # one design
python benchmarks/consequence_study.py cases --log cases.jsonl   # a large n, and a real series
python benchmarks/consequence_study.py cost                      # their share of a check's time

The true values come from NumPy and SciPy alone. Standard errors are in parentheses.

A study with --log can be stopped and continued. The log does not record the package's version,
so start a new one after changing the package.
"""

import argparse
import functools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from markdown_tables import format_proportion, print_header, print_row
from scipy import stats
from study_log import Outcome, Study, Trial, add_study_arguments, parse_known_names, print_refusals
from workloads import added_cost, known_consequences, known_sizes
from workloads.planted import Finding
from workloads.reference_fits import get_coefficient_names

import pymc_gof as pm_gof

# A question has a finding if its adjusted p-value is at most this.
LEVEL = 0.05
# A size needs no finding, so it takes few replicates. The consequences need one, and so more.
REPLICATES = {"sizes": 19, "widening": 39, "shift": 39, "cases": 199}
# These give standard errors of 0.03 to a coverage of 90%, and of 4% to a true widening.
SAMPLES = {"sizes": 100, "widening": 300, "shift": 20, "cases": 1, "cost": 5}
# The sizes are studied with each of these numbers of rows.
ROWS = [200, 2000]
# An interval that ends at the true size covers it, in spite of a rounding error this large.
ROUNDING = 1e-9
# A 95% interval reaches this many standard deviations to each side.
NORMAL_QUANTILE = 1.96
# A widening in this range would not mislead the user of a true model.
HARMLESS_WIDENING = (0.9, 1.15)
# A predicted shift is close if it errs by at most this share of the real one.
CLOSE_SHARE = 0.25
# It is also close if it errs by at most this many posterior standard deviations.
CLOSE_SDS = 0.3

SIZE_COLUMNS = ["size", "size_lower", "size_upper"]
CONSEQUENCE_COLUMNS = ["mean", "sd", "widening", "shift"]


# What is kept of a report.


def convert_to_json(frame: pd.DataFrame, orient: str) -> Any:
    """The frame in plain values, with None for NaN. An infinite end of an interval is kept."""
    return frame.astype(object).where(frame.notna(), None).to_dict(orient)


def get_sizes(report: pm_gof.CheckResult) -> Outcome:
    columns = ["variable", "aspect", "against", *SIZE_COLUMNS]
    return {"questions": convert_to_json(report.summary()[columns], "records")}


def get_consequences(report: pm_gof.CheckResult) -> Outcome:
    first = report.summary().iloc[0]
    return {
        "pvalue": float(report.pvalue),
        "first": [first.aspect, first.against],
        "quantities": convert_to_json(report.consequences(), "index"),
    }


def get_case_outcome(report: pm_gof.CheckResult) -> Outcome:
    return {**get_consequences(report), **get_sizes(report), "text": str(report)}


def is_same(question: Iterable[str], other: Finding) -> bool:
    """Whether two questions are one, whichever way round they name a pair."""
    (aspect, against), (other_aspect, other_against) = question, other
    return aspect == other_aspect and {*against.split(":")} == {*other_against.split(":")}


def find_size(outcome: Outcome, question: Finding) -> list[float | None]:
    """The size and the ends of its interval, or NaN if the question was not asked."""
    for each in outcome["questions"]:
        if is_same((each["aspect"], each["against"]), question):
            return [each[column] for column in SIZE_COLUMNS]
    return [np.nan] * len(SIZE_COLUMNS)


def get_column(outcomes: list[Outcome], quantity: str, column: str) -> np.ndarray:
    return np.array([each["quantities"][quantity][column] for each in outcomes], dtype=float)


# The cells of a table.


def format_median(values: np.ndarray) -> str:
    """The median of the known values, with a standard error from their order statistics."""
    known = values[~np.isnan(values)]
    if not known.size:
        return ""
    # The share of the values below the true median has this standard error.
    reach = 0.5 / np.sqrt(known.size)
    lower, middle, upper = np.quantile(known, [0.5 - reach, 0.5, 0.5 + reach])
    return f"{middle:.3f} ({(upper - lower) / 2:.3f})"


def format_fraction(hits: np.ndarray) -> str:
    return format_proportion(hits) if hits.size else ""


def compute_true_widening(estimates: np.ndarray, sds: np.ndarray) -> str:
    """The estimates' standard deviation, over the mean of their posterior ones."""
    if estimates.size < 2:
        return ""
    ratio = estimates.std(ddof=1) / sds.mean()
    relative_variance = (stats.kurtosis(estimates, fisher=False) - 1) / (4 * estimates.size)
    return f"{ratio:.3f} ({ratio * np.sqrt(relative_variance):.3f})"


def format_number(value: float | None) -> str:
    return "" if value is None else f"{value:.4g}"


# The parts.


def format_size_cells(
    design: known_sizes.KnownSizes, question: Finding, made: list[Outcome]
) -> list[Any]:
    truths = np.array([design.truth(question, Trial.of(each).rng()) for each in made])
    size, lower, upper = np.array([find_size(each, question) for each in made], dtype=float).T
    is_known = ~np.isnan(size + lower + upper)
    is_too_low, is_too_high = upper < truths - ROUNDING, lower > truths + ROUNDING
    return [
        np.sum(~is_known),
        f"{np.median(truths):.3f}",
        format_median(size),
        format_fraction(~(is_too_low | is_too_high)[is_known]),
        f"{is_too_low.sum()}, {is_too_high.sum()}",
    ]


def study_sizes(study: Study, names: list[str], row_counts: list[int]) -> None:
    columns = ["Design", "n", "Aspect", "Samples", "Without an interval", "Truth", "Median size"]
    print_header(
        "Sizes, and the coverage of their 90% intervals",
        [*columns, "Coverage", "Too low, too high"],
    )
    refusals = {}
    for name in names:
        for n in row_counts:
            design = known_sizes.DESIGNS[name](n)
            made, refused = study.outcomes(
                "sizes", name, str(n), REPLICATES["sizes"], design.sample
            )
            refusals[f"{name}, {n}"] = refused
            for question in design.truths if made else ():
                print_row(
                    name, n, question[0], len(made), *format_size_cells(design, question, made)
                )
    print_refusals(refusals)


def format_widening_cells(made: list[Outcome], quantity: str, target: float) -> list[str]:
    """A widening of NaN counts as 1, since the user is then left with the plain interval."""
    mean, sd, found = (get_column(made, quantity, name) for name in ("mean", "sd", "widening"))
    needed = np.abs(mean - target) / (NORMAL_QUANTILE * sd)
    return [
        compute_true_widening(mean, sd),
        format_median(found),
        format_fraction(needed <= 1),
        format_fraction(needed <= np.nan_to_num(found, nan=1.0)),
        str(np.isnan(found).sum()),
    ]


def print_harmless_widenings(true_models: dict[str, list[Outcome]]) -> None:
    lowest, highest = HARMLESS_WIDENING
    title = f"True models: the share of all widenings that lie in {lowest} to {highest}"
    print_header(title, ["Design", "Quantities", "Share"])
    for name, made in true_models.items():
        quantities = list(made[0]["quantities"])
        found = np.array([get_column(made, quantity, "widening") for quantity in quantities])
        # The quantities of one sample err together, so the standard error is over the samples.
        print_row(
            name,
            ", ".join(quantities),
            format_proportion(((lowest <= found) & (found <= highest)).mean(axis=0)),
        )


def study_widening(study: Study, names: list[str]) -> None:
    columns = ["Design", "Samples", "Rejected", "Quantity", "True widening", "Median found"]
    print_header(
        "Widenings, and the coverage of 95% intervals",
        [*columns, "Coverage", "Widened", "Without a widening"],
    )
    refusals, true_models = {}, {}
    for name in names:
        design = known_consequences.WIDENINGS[name]
        made, refusals[name] = study.outcomes(
            "widening", name, "", REPLICATES["widening"], design.sample
        )
        rejected = format_fraction(np.array([each["pvalue"] <= LEVEL for each in made]))
        for quantity, target in design.targets().items():
            print_row(
                name, len(made), rejected, quantity, *format_widening_cells(made, quantity, target)
            )
        if made and name.endswith("-none"):
            true_models[name] = made
    if true_models:
        print_harmless_widenings(true_models)
    print_refusals(refusals)


def print_shifts(name: str, grade: str, made: list[Outcome]) -> None:
    """A predicted shift of NaN is not close."""
    fault = known_consequences.SHIFTS[name]
    found = [each for each in made if each["pvalue"] <= LEVEL]
    right = [each for each in found if is_same(each["first"], fault.finding)]
    counts = [len(right), len(found) - len(right), len(made) - len(found)]
    real_shifts = [fault.real_shifts(Trial.of(each).rng(), grade) for each in right]
    for index, quantity in enumerate(get_coefficient_names(fault.design)):
        predicted = get_column(right, quantity, "shift")
        real = np.array([each[index] for each in real_shifts])
        is_close = np.abs(predicted - real) <= np.maximum(CLOSE_SHARE * np.abs(real), CLOSE_SDS)
        print_row(
            name,
            grade,
            *counts,
            quantity,
            format_median(predicted),
            format_median(real),
            format_fraction(is_close),
        )


def study_shifts(study: Study, names: list[str]) -> None:
    columns = ["Design", "Strength", "Named first", "Another first", "No finding", "Quantity"]
    print_header(
        "Shifts in posterior deviations, in the samples that name the planted term first",
        [*columns, "Median predicted", "Median real", f"Within {CLOSE_SHARE:.0%} or {CLOSE_SDS}"],
    )
    refusals = {}
    for name in names:
        fault = known_consequences.SHIFTS[name]
        for grade in fault.grades:
            draw = functools.partial(fault.sample, grade=grade)
            made, refused = study.outcomes("shift", name, grade, REPLICATES["shift"], draw)
            refusals[f"{name}, {grade}"] = refused
            print_shifts(name, grade, made)
    print_refusals(refusals)


def print_case(name: str, outcome: Outcome) -> None:
    first = outcome["questions"][0]
    print_header(f"The first finding of {name}", ["Overall p", "Aspect", "Against", *SIZE_COLUMNS])
    print_row(
        format_number(outcome["pvalue"]),
        *outcome["first"],
        *(format_number(first[key]) for key in SIZE_COLUMNS),
    )
    print_header(f"The consequences for {name}", ["Quantity", *CONSEQUENCE_COLUMNS, "cause"])
    for quantity, values in outcome["quantities"].items():
        print_row(
            quantity,
            *(format_number(values[key]) for key in CONSEQUENCE_COLUMNS),
            values["cause"] or "",
        )
    print(f"\n```text\n{outcome['text']}\n```")


def study_cases(study: Study, names: list[str]) -> None:
    refusals = {}
    for name in names:
        draw = known_consequences.CASES[name]
        made, refusals[name] = study.outcomes("cases", name, "", REPLICATES["cases"], draw)
        for outcome in made:
            print_case(name, outcome)
        if name == "passengers":
            print_header(
                "The widening of the passengers' trend", ["Median found", "Under AR(1) errors"]
            )
            found = get_column(made, "slope_years", "widening")
            print_row(
                format_median(found), f"{known_consequences.compute_air_passengers_widening():.3f}"
            )
    print_refusals(refusals)


def study_cost(names: list[str], samples: int) -> None:
    print_header(
        "The time that sizes and consequences add to a check", ["Model", "Median share added"]
    )
    for name in names:
        print_row(
            name, format_median(np.array([added_cost.added_share(name, k) for k in range(samples)]))
        )


# The command.

#: The names of each part's designs. Most join a kind of model and a fault by a hyphen.
DESIGNS = {
    "sizes": list(known_sizes.DESIGNS),
    "widening": list(known_consequences.WIDENINGS),
    "shift": list(known_consequences.SHIFTS),
    "cases": list(known_consequences.CASES),
    "cost": list(added_cost.MODELS),
}


def list_aliases(design: str) -> list[str]:
    """A design is chosen by its kind of model, by its fault, or by its whole name."""
    return [*design.split("-"), design]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(dest="part", required=True)
    known_names = {
        name: sorted({alias for design in designs for alias in list_aliases(design)})
        for name, designs in DESIGNS.items()
    }
    for name, known in known_names.items():
        part = parts.add_parser(name)
        add_study_arguments(part, known, SAMPLES[name])
        if name == "sizes":
            part.add_argument("--rows", nargs="+", type=int, choices=ROWS, default=ROWS)
    return parse_known_names(parser, known_names)


def main() -> None:
    arguments = parse_arguments()
    warnings.simplefilter("ignore")
    part, requested = arguments.part, set(arguments.names)
    names = [
        name
        for name in DESIGNS[part]
        if not requested or requested.intersection(list_aliases(name))
    ]
    outcome_of = {"sizes": get_sizes, "cases": get_case_outcome}.get(part, get_consequences)
    study = Study(outcome_of, arguments.samples, arguments.cores, arguments.log)
    if part == "sizes":
        study_sizes(study, names, arguments.rows)
    elif part == "cost":
        study_cost(names, arguments.samples)
    else:
        {"widening": study_widening, "shift": study_shifts, "cases": study_cases}[part](
            study, names
        )


if __name__ == "__main__":
    main()
