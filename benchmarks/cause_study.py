"""How often `check_model` names the right cause first, and its false alarms.

python benchmarks/cause_study.py causes                       # every held-out fault
python benchmarks/cause_study.py causes logistic normal-skew  # a kind of model, and one fault
python benchmarks/cause_study.py causes poisson-link          # this fault runs only by its name
python benchmarks/cause_study.py sizes wide                   # the size on a true model
python benchmarks/cause_study.py priors --log priors.jsonl    # false notes of a prior conflict

A study with --log can be stopped and continued. The log does not record the package's version,
so start a new one after changing the package.
"""

import argparse
import functools
import inspect
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pymc as pm
from markdown_tables import format_proportion, format_rejection_rate, print_header, print_row
from study_log import Outcome, Study, add_study_arguments, parse_known_names, print_refusals
from workloads import faults, planted

import pymc_gof as pm_gof

LEVEL = 0.05
# The data and 19 replicates have 20 ranks, so a test can have each of these sizes exactly.
REPLICATES_FOR_SIZE = 19
SIZE_LEVELS = (0.05, 0.2, 0.5)
# The study of priors ignores the test of fit, so it spends few replicates on it.
REPLICATES_FOR_PRIORS = 10
# A share of 40 samples has a standard error of at most 0.08. A rate near 5% needs many more.
SAMPLES_PER_FAULT = 40
SAMPLES_PER_TRUE_MODEL = 400
GRADES = ["mild", "gross"]
SIZE_KINDS = ["normal", "logistic", "hierarchy", "wide"]


def get_outcome(report: pm_gof.CheckResult) -> Outcome:
    first = report.summary().iloc[0]
    prior_pvalue = float(report.dataset["prior_pvalue"])
    return {
        "pvalue": float(report.pvalue),
        "first": [first.aspect, first.against],
        "has_a_note": any(caveat.kind == "prior_conflict" for caveat in report.caveats),
        # JSON has no NaN.
        "prior_pvalue": None if np.isnan(prior_pvalue) else prior_pvalue,
    }


def format_rate(outcomes: list[Outcome], level: float = LEVEL) -> str:
    """The share of the p-values that are at most the level."""
    pvalues = np.array([each["pvalue"] for each in outcomes], dtype=float)
    return format_rejection_rate(pvalues, level) if outcomes else ""


def study_causes(
    study: Study, chosen: list[planted.Fault], grades: list[str], replicates: int
) -> None:
    columns = ["Fault", "Strength", "Samples", "Rejected", "Named first", "Commonest wrong finding"]
    print_header("Rejections at 5%, and the share of them that name the right cause first", columns)
    refusals = {}
    for fault in chosen:
        for grade in grades:
            strength = fault.strength(grade)
            draw = functools.partial(fault.sample, strength=strength)
            made, refused = study.outcomes("causes", fault.name, grade, replicates, draw)
            refusals[f"{fault.name}, {grade}"] = refused
            firsts = [tuple(each["first"]) for each in made if each["pvalue"] <= LEVEL]
            is_right = np.array([first in fault.findings for first in firsts])
            wrong = Counter(" ".join(each).strip() for each in firsts if each not in fault.findings)
            print_row(
                fault.name,
                f"{grade}, {strength:.3g}",
                len(made),
                format_rate(made),
                format_proportion(is_right) if firsts else "",
                "".join(f"{name} ({n} of {len(firsts)})" for name, n in wrong.most_common(1)),
            )
    print_refusals(refusals)


def draw_true_model(kind: str, rng: np.random.Generator) -> tuple[pm.Model, dict[str, Any]]:
    if kind == "wide":
        return planted.build_wide_regression(rng), {}
    return faults.build_model(kind, faults.draw_sample(kind, "none", rng)), {
        "covariates": faults.COVARIATES
    }


def study_sizes(study: Study, kinds: list[str]) -> None:
    levels = [f"At {level:.0%}" for level in SIZE_LEVELS]
    print_header("Rejection rates on true models", ["Model", "Samples", *levels])
    refusals = {}
    for kind in kinds:
        draw = functools.partial(draw_true_model, kind)
        made, refusals[kind] = study.outcomes("sizes", kind, "none", REPLICATES_FOR_SIZE, draw)
        print_row(kind, len(made), *(format_rate(made, level) for level in SIZE_LEVELS))
    print_refusals(refusals)


def draw_model_from_prior(kind: str, rng: np.random.Generator) -> tuple[pm.Model, dict[str, Any]]:
    return planted.FROM_PRIOR[kind](rng), {}


def study_priors(study: Study, kinds: list[str]) -> None:
    columns = ["Model", "Reports", "With a note", "Without a prior p-value", "Refusals"]
    print_header("Notes of a conflict with the prior, on data drawn from it", columns)
    refusals = {}
    for kind in kinds:
        draw = functools.partial(draw_model_from_prior, kind)
        made, refusals[kind] = study.outcomes("priors", kind, "prior", REPLICATES_FOR_PRIORS, draw)
        missing = sum(each["prior_pvalue"] is None for each in made)
        notes = format_proportion(np.array([each["has_a_note"] for each in made])) if made else ""
        print_row(kind, len(made), notes, missing, refusals[kind].total())
    print_refusals(refusals)


def select_faults(names: list[str]) -> list[planted.Fault]:
    """The faults with these names or of these kinds. No name at all means every held-out fault."""
    held_out = [f for f in planted.FAULTS.values() if not names or {f.name, f.kind} & {*names}]
    return held_out + [fault for name, fault in planted.POWER_ONLY.items() if name in names]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(dest="part", required=True)
    fault_kinds = dict.fromkeys(fault.kind for fault in planted.FAULTS.values())
    known_names = {
        "causes": [*fault_kinds, *planted.FAULTS, *planted.POWER_ONLY],
        "sizes": SIZE_KINDS,
        "priors": list(planted.FROM_PRIOR),
    }
    for name, known in known_names.items():
        part = parts.add_parser(name)
        samples = SAMPLES_PER_FAULT if name == "causes" else SAMPLES_PER_TRUE_MODEL
        add_study_arguments(part, known, samples)
        if name == "causes":
            default = inspect.signature(pm_gof.check_model).parameters["n_replicates"].default
            part.add_argument("--replicates", type=int, default=default)
            part.add_argument("--strengths", nargs="+", choices=GRADES, default=GRADES)
    return parse_known_names(parser, known_names)


def main() -> None:
    arguments = parse_arguments()
    warnings.simplefilter("ignore")
    study = Study(get_outcome, arguments.samples, arguments.cores, arguments.log)
    if arguments.part == "causes":
        study_causes(
            study, select_faults(arguments.names), arguments.strengths, arguments.replicates
        )
    elif arguments.part == "sizes":
        study_sizes(study, arguments.names or SIZE_KINDS)
    else:
        study_priors(study, arguments.names or list(planted.FROM_PRIOR))


if __name__ == "__main__":
    main()
