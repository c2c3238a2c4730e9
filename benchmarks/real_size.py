"""Time and accuracy on hierarchical and large models. Tables are printed as Markdown.

    python benchmarks/real_size.py fits                 # both calls' times, in fits of the model
    python benchmarks/real_size.py fits rugby wells     # only these
    python benchmarks/real_size.py growth               # a check of 100,000 rows, and of a million
    python benchmarks/real_size.py nutpie               # per replicate, beside a loop over nutpie
    python benchmarks/real_size.py agreement            # p beside that of long NUTS refits
    python benchmarks/real_size.py size                 # the size of the test

Run it on an otherwise idle Linux machine; some models need Bambi or pymc-extras. Published tables
that we may not distribute are read from the directory that PYMC_GOF_PUBLISHED_DATA names, or else
simulated.
"""

import argparse
import warnings

from workloads import accuracy, models, studies, timing

COMPARED = [
    "radon_intercepts",
    "sleepstudy",
    "cherry_blossoms",
    "air_passengers",
    "batting",
    "hierarchy_100",
    "grouseticks",
    "dirichlet_multinomial",
    "regression_10000",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["fits", "growth", "nutpie", "agreement", "size"])
    parser.add_argument("models", nargs="*", help="by default, those in the manual")
    parser.add_argument("--replicates", type=int, default=200, help="refitted by NUTS")
    parser.add_argument("--samples", type=int, default=1000, help="in a study of the size")
    parser.add_argument("--rows", nargs="+", type=int, default=[10**5, 10**6], help="for growth")
    parser.add_argument("--cores", type=int, help="for a study of the size")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if arguments.part == "fits":
        timing.compare_with_fits(arguments.models or list(models.ALL))
    elif arguments.part == "growth":
        timing.time_growth(arguments.rows)
    elif arguments.part == "nutpie":
        timing.compare_with_nutpie(arguments.models or COMPARED[:2])
    elif arguments.part == "agreement":
        accuracy.study_agreement(arguments.models or COMPARED, arguments.replicates)
    else:
        studies.study_size(
            arguments.models or list(studies.ALL), arguments.samples, arguments.cores
        )


if __name__ == "__main__":
    main()
