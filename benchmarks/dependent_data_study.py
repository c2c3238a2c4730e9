"""Size and power where the data enter outside ``observed=``, or were rounded or centered.

python benchmarks/dependent_data_study.py sizes --log dependent.jsonl
python benchmarks/dependent_data_study.py checks   # sizes of check_model alone, for slower models
python benchmarks/dependent_data_study.py power

A study with --log can be stopped and continued.
"""

import argparse
import functools
import statistics
import warnings

import numpy as np
import pymc as pm
from markdown_tables import format_proportion, format_rejection_rate, print_header, print_row
from study_log import Outcome, Study, Trial, add_study_arguments, parse_known_names, print_refusals
from workloads.dependent_data import TRUE_MODELS, Sample, draw_missing_second_lag

import pymc_gof as pm_gof

# The data and 39 replicates have 40 ranks, so a test can have a size of exactly 0.05.
REPLICATE_COUNTS = {"sizes": 39, "checks": 39, "power": 99}
SAMPLE_COUNTS = {"sizes": 400, "checks": 400, "power": 200}
NAMES = {"sizes": list(TRUE_MODELS), "checks": list(TRUE_MODELS), "power": ["lagged_copy", "pm.AR"]}


def get_outcome(report: pm_gof.CheckResult) -> Outcome:
    return {"pvalue": report.pvalue, "first": report.summary().aspect[0]}


class SizeStudy(Study):
    """Also computes `calibrated_pvalue` on each sample."""

    def run(self, trial: Trial, draw: functools.partial[Sample]) -> Outcome:
        def get_both_outcomes(report: pm_gof.CheckResult) -> Outcome:
            model: pm.Model = draw(trial.rng())[0]
            options = {"n_replicates": trial.replicates, "cores": self.cores, "progressbar": False}
            result = pm_gof.calibrated_pvalue(
                model, report.idata, random_seed=trial.sample, **options
            )
            return get_outcome(report) | {"calibrated": result.pvalue}

        self.outcome_of = get_both_outcomes
        return super().run(trial, draw)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(dest="part", required=True)
    for part, sample_count in SAMPLE_COUNTS.items():
        add_study_arguments(parts.add_parser(part), NAMES[part], sample_count)
    arguments = parse_known_names(parser, NAMES)
    warnings.simplefilter("ignore")
    part, refusals = arguments.part, {}
    study_type = SizeStudy if part == "sizes" else Study
    study = study_type(get_outcome, arguments.samples, arguments.cores, arguments.log)
    last_column = "calibrated_pvalue" if part == "sizes" else "Most common first finding"
    print_header("Rejections at 5%", ["Design", "Samples", "check_model", last_column])
    for name in arguments.names or NAMES[part]:
        draw = TRUE_MODELS.get(name) or functools.partial(
            draw_missing_second_lag, is_copy=name == "lagged_copy"
        )
        # The two forms of the power study share a design name, and so their samples.
        design = "second_lag" if part == "power" else name
        outcomes, refusals[name] = study.outcomes(
            f"{part} {name}", design, "", REPLICATE_COUNTS[part], draw
        )
        if not outcomes:
            continue
        pvalues = np.array([outcome["pvalue"] for outcome in outcomes])
        if part == "sizes":
            last_cell = format_rejection_rate(
                np.array([outcome["calibrated"] for outcome in outcomes])
            )
        else:
            firsts = np.array([outcome["first"] for outcome in outcomes])
            aspect = statistics.mode(firsts[pvalues <= 0.05].tolist() or [""])
            last_cell = f"{aspect}: {format_proportion((pvalues <= 0.05) & (firsts == aspect))}"
        print_row(name, len(outcomes), format_rejection_rate(pvalues), last_cell)
    print_refusals(refusals)


if __name__ == "__main__":
    main()
