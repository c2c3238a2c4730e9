"""Run `check_model` on many samples, with a log from which a stopped study continues."""

import argparse
import json
import zlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from markdown_tables import print_header, print_row

import pymc_gof as pm_gof

#: What is kept of one check. It is a line of the log.
type Outcome = dict[str, Any]
#: Draws a data set, and returns its model with the further options of `check_model`.
type Draw = Callable[[np.random.Generator], tuple[pm.Model, dict[str, Any]]]


class Trial(NamedTuple):
    """What identifies one check in the log."""

    part: str
    design: str
    strength: str
    replicates: int
    sample: int

    @classmethod
    def of(cls, outcome: Outcome) -> Trial:
        """The trial that had this outcome."""
        return cls(*(outcome[key] for key in cls._fields))

    def rng(self) -> np.random.Generator:
        """A stream that does not depend on what else is run, or in which process."""
        checksums = [zlib.crc32(text.encode()) for text in (self.design, self.strength)]
        return np.random.default_rng([*checksums, self.sample])


class Study:
    """Runs the checks that its log does not hold yet, and adds them to it.

    Parameters
    ----------
    outcome_of
        Says what to keep of a report, in values that JSON can hold.
    samples
        The number of data sets of each design.
    cores
        Passed to `check_model`.
    log
        A file of JSON lines. With None, nothing is kept.
    """

    def __init__(
        self,
        outcome_of: Callable[[pm_gof.CheckResult], Outcome],
        samples: int,
        cores: int | None,
        log: Path | None,
    ) -> None:
        self.outcome_of, self.samples, self.cores, self.log = outcome_of, samples, cores, log
        self.logged = read_log(log) if log and log.exists() else {}

    def outcomes(
        self, part: str, design: str, strength: str, replicates: int, draw: Draw
    ) -> tuple[list[Outcome], Counter[str]]:
        """The outcomes of the checks that were made, and the count of each message of refusal."""
        trials = [Trial(part, design, strength, replicates, i) for i in range(self.samples)]
        outcomes = [self.logged.get(trial) or self.run(trial, draw) for trial in trials]
        refusals = Counter(each["refusal"] for each in outcomes if "refusal" in each)
        return [each for each in outcomes if "refusal" not in each], refusals

    def run(self, trial: Trial, draw: Draw) -> Outcome:
        rng = trial.rng()
        model, options = draw(rng)
        settings = {"n_replicates": trial.replicates, "cores": self.cores, "progressbar": False}
        try:
            report = pm_gof.check_model(model, random_seed=rng, **settings, **options)
        except pm_gof.Refusal as refusal:
            outcome = {**trial._asdict(), "refusal": str(refusal)}
        else:
            outcome = {**trial._asdict(), **self.outcome_of(report)}
        if self.log:
            with self.log.open("a") as file:
                file.write(json.dumps(outcome) + "\n")
        return outcome


def read_log(log: Path) -> dict[Trial, Outcome]:
    outcomes = [json.loads(line) for line in log.read_text().splitlines() if line]
    return {Trial.of(each): each for each in outcomes}


def print_refusals(refusals: dict[str, Counter[str]]) -> None:
    if any(refusals.values()):
        print_header("Refusals, which the rates above leave out", ["Design", "Samples", "Message"])
    for design, messages in refusals.items():
        for message, count in messages.most_common():
            print_row(design, count, " ".join(message.split()))


def add_study_arguments(part: argparse.ArgumentParser, known: Sequence[str], samples: int) -> None:
    """Give one part of a command the arguments that every study has."""
    part.add_argument("names", nargs="*", help=f"among {', '.join(known)}")
    part.add_argument("--samples", type=int, default=samples, help="for each row of the table")
    part.add_argument("--cores", type=int)
    part.add_argument("--log", type=Path, help="a file of JSON lines, to continue from")


def parse_known_names(
    parser: argparse.ArgumentParser, known_names: Mapping[str, Sequence[str]]
) -> argparse.Namespace:
    """Parse the command line, and stop at a name that the chosen part does not know."""
    arguments = parser.parse_args()
    known = known_names[arguments.part]
    if unknown := [name for name in arguments.names if name not in known]:
        parser.error(f"unknown: {', '.join(unknown)}. Choose among {', '.join(known)}.")
    return arguments
