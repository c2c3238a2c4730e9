"""The size of `check_model` on other packages' models, and how often it names a planted fault.

python benchmarks/ecosystem_study.py sizes sarima --log packages.jsonl
python benchmarks/ecosystem_study.py faults mmm bart

Each design needs its own package. A study with --log can be stopped and continued.
"""

import argparse
import functools
import logging
import warnings

import numpy as np
from markdown_tables import format_proportion, format_rejection_rate, print_header, print_row
from study_log import Outcome, Study, add_study_arguments, parse_known_names, print_refusals
from workloads.packages import DESIGNS

import pymc_gof as pm_gof

LEVEL = 0.05
# The data and 19 replicates have 20 ranks, so a test can have each of these sizes exactly.
REPLICATES = {"sizes": 19, "faults": 99}
SIZE_LEVELS = (LEVEL, 0.2, 0.5)
SAMPLES = {"sizes": 200, "faults": 20}


def get_outcome(report: pm_gof.CheckResult) -> Outcome:
    return {"pvalue": float(report.pvalue), "first": report.summary().aspect[0]}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(dest="part", required=True)
    for part, samples in SAMPLES.items():
        add_study_arguments(parts.add_parser(part), list(DESIGNS), samples)
    arguments = parse_known_names(parser, {part: list(DESIGNS) for part in SAMPLES})
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    part, refusals = arguments.part, {}
    study = Study(get_outcome, arguments.samples, arguments.cores, arguments.log)
    if part == "sizes":
        print_header(
            "True models that are rejected",
            ["Model", "Samples", *(f"At {x:.0%}" for x in SIZE_LEVELS)],
        )
    else:
        print_header("Planted faults", ["Model", "Samples", "Fault", "Rejected", "Named first"])
    for name in arguments.names or DESIGNS:
        draw = functools.partial(DESIGNS[name].sample, has_a_fault=part == "faults")
        made, refusals[name] = study.outcomes(part, name, "", REPLICATES[part], draw)
        pvalues, aspects = np.array([each["pvalue"] for each in made]), DESIGNS[name].aspects
        if made and part == "sizes":
            print_row(
                name, len(made), *(format_rejection_rate(pvalues, level) for level in SIZE_LEVELS)
            )
        elif made:
            is_named = (pvalues <= LEVEL) & np.isin([each["first"] for each in made], aspects)
            print_row(
                name,
                len(made),
                " or ".join(aspects),
                format_rejection_rate(pvalues, LEVEL),
                format_proportion(is_named),
            )
    print_refusals(refusals)


if __name__ == "__main__":
    main()
