"""Reproduce the tables and figures of van der Merwe (2014), and some follow-up studies.

    python benchmarks/paper.py                    # 2,000 samples a cell
    python benchmarks/paper.py --samples 20000    # the tables in docs/paper.md
    python benchmarks/paper.py --full             # the paper's 112,000

Tables are printed as Markdown. Figures go to benchmarks/output.
"""

import argparse
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from markdown_tables import print_header, print_row
from scipy import special, stats

import pymc_gof as pm_gof

OUTPUT = Path(__file__).parent / "output"
TESTS = {
    "ML bootstrap": {"test": "bootstrap"},
    "mle": {"estimate": "mle"},
    "posterior": {"estimate": "posterior"},
}
CALIBRATIONS = {"default": {}, "conditional": {"calibrate": "conditional"}}
# Each distribution, with the paper's (bootstrap, Bayes) rejection rates by sample size.
TABLE_1 = {
    "Gamma(4, 8)": (stats.gamma(4, scale=1 / 8), {12: (0.0496, 0.0493), 24: (0.0495, 0.0492)}),
    "Gamma(4, 2)": (stats.gamma(4, scale=1 / 2), {12: (0.0500, 0.0502), 24: (0.0513, 0.0513)}),
    "Gamma(40, 2)": (stats.gamma(40, scale=1 / 2), {12: (0.0497, 0.0498), 24: (0.0492, 0.0494)}),
    "LogNormal(0, 0.4)": (stats.lognorm(0.4), {12: (0.0666, 0.0666), 24: (0.0865, 0.0862)}),
    "F(4, 8)": (stats.f(4, 8), {12: (0.0976, 0.0971), 24: (0.1576, 0.1572)}),
    "Weibull(40, 1)": (stats.weibull_min(40), {12: (0.1562, 0.1560), 24: (0.3026, 0.3028)}),
}
TABLE_2 = {
    "GPD(0.25)": (stats.genpareto(0.25), {24: (0.0316, 0.0432)}),
    "GPD(-0.1)": (stats.genpareto(-0.1), {24: (0.0220, 0.0385)}),
    "GPD(-0.4)": (stats.genpareto(-0.4), {24: ("", "")}),
    "GPD(0.75)": (stats.genpareto(0.75), {24: ("", "")}),
    "Gamma(0.5)": (stats.gamma(0.5), {24: (0.4658, 0.4753)}),
    "LogNormal(1, 1)": (stats.lognorm(1, scale=np.e), {24: (0.1134, 0.1305)}),
}


class Studies:
    """Runs rejection studies of one size, each with the next seed."""

    def __init__(self, samples: int, executor: Executor) -> None:
        self.samples, self.executor, self.seed = samples, executor, 0

    def __call__(self, model: pm.Model, generator: Any, **options: Any) -> pm_gof.StudyResult:
        self.seed += 1
        defaults = {"n_samples": self.samples, "tabulate": 8 * self.samples, "n_replicates": 1999}
        return pm_gof.rejection_study(
            model,
            generator=generator,
            executor=self.executor,
            random_seed=self.seed,
            progressbar=False,
            **defaults | options,
        )


def build_template(n: int) -> np.ndarray:
    """Any sample will do: a study replaces its values."""
    return np.arange(1.0, n + 1)


def compute_rates(study: pm_gof.StudyResult) -> list[str]:
    table = study.summary()
    return [
        f"{rate:.4f} ({se:.4f})" for rate, se in zip(table.rejection_rate, table.se, strict=True)
    ]


def run_tables(study: Studies) -> None:
    for title, build, cases in (
        ("Table 1: the Gamma", pm_gof.gamma_model, TABLE_1),
        ("Table 2: the GPD", pm_gof.gpd_model, TABLE_2),
    ):
        print_header(title, ["Data", "n", "Paper: bootstrap", "Paper: Bayes", *TESTS, "ML failed"])
        for name, (distribution, published) in cases.items():
            for n, paper in published.items():
                result = study(build(build_template(n)), distribution, test=TESTS)
                failed = result.summary().n_refused["ML bootstrap"] / study.samples
                print_row(name, n, *paper, *compute_rates(result), f"{failed:.1%}")
                if name == "GPD(-0.1)":
                    save_figure(pm_gof.plot_size(result).figure, "gpd_coverage")


def run_sizes(study: Studies) -> None:
    columns = [f"{name}, n = {n}" for n in (12, 24) for name in CALIBRATIONS]
    print_header("Size of the default and the conditional test", ["Data", *columns])
    for build, family, shapes in (
        (pm_gof.gamma_model, stats.gamma, (0.1, 0.5, 1, 4, 40)),
        (pm_gof.gpd_model, stats.genpareto, (-0.4, -0.1, 0.25, 0.75, -0.7)),
    ):
        for shape in shapes:
            results = (
                study(build(build_template(n)), family(shape), test=CALIBRATIONS) for n in (12, 24)
            )
            cells = [cell for result in results for cell in compute_rates(result)]
            print_row(f"{'Gamma' if family is stats.gamma else 'GPD'}({shape})", *cells)


def run_conditional_power(study: Studies) -> None:
    print_header("Power of the default and the conditional test", ["Data", "n", *CALIBRATIONS])
    study.seed = 0  # the samples are those of the two tables
    for build, cases, first in ((pm_gof.gamma_model, TABLE_1, 3), (pm_gof.gpd_model, TABLE_2, 4)):
        for place, (name, (distribution, published)) in enumerate(cases.items()):
            for n in published:
                if place < first:  # this row is a size
                    study.seed += 1
                    continue
                print_row(
                    name,
                    n,
                    *compute_rates(
                        study(build(build_template(n)), distribution, test=CALIBRATIONS)
                    ),
                )


def run_shortcut(study: Studies) -> None:
    """The same samples tested from the table and directly."""
    print_header(
        "Tabulated against direct", ["Data", "Tabulated", "Direct", "Mean difference in p"]
    )
    for name, build, distribution in (
        ("F(4, 8) as Gamma", pm_gof.gamma_model, stats.f(4, 8)),
        ("GPD(-0.1)", pm_gof.gpd_model, stats.genpareto(-0.1)),
    ):
        model, options = (
            build(build_template(24)),
            {"n_samples": study.samples // 20, "n_replicates": 499},
        )
        tabulated = study(model, distribution, **options)
        study.seed -= 1
        direct = study(model, distribution, tabulate=None, **options)
        gaps = (tabulated.pvalues - direct.pvalues).values
        gap = f"{gaps.mean():.4f} ({gaps.std() / np.sqrt(gaps.size):.4f})"
        print_row(name, *compute_rates(tabulated), *compute_rates(direct), gap)


def build_gamma_with_prior(log_prior: Any) -> pm.Model:
    with pm.Model() as model:
        alpha, beta = pm.HalfFlat("alpha"), pm.HalfFlat("beta")
        pm.Potential("prior", log_prior(alpha, beta))
        pm.Gamma("y", alpha=alpha, beta=beta, observed=build_template(24))
    return model


def compute_ad_at_mle(y: np.ndarray, axis: int = -1) -> np.ndarray:
    """Anderson-Darling at the Gamma's ML estimate (to 1.5%), which is a function of the data."""
    y = np.sort(y / y.mean(axis, keepdims=True), axis)
    s = -np.log(y).mean(axis, keepdims=True)
    alpha = (3 - s + np.sqrt((s - 3) ** 2 + 24 * s)) / (12 * s)
    u = np.clip(special.gammainc(alpha, alpha * y), 1e-300, 1 - 1e-16)
    q = (np.arange(y.shape[-1]) + 0.5) / y.shape[-1]
    return -y.shape[-1] - 2 * (q * np.log(u) + (1 - q) * np.log1p(-u)).sum(axis)


def run_priors(study: Studies) -> None:
    """Why the posterior mean has less power than ML on the Gamma."""
    mdi = pm_gof.gamma_model(build_template(24))
    jeffreys = build_gamma_with_prior(
        lambda a, b: pt.log(a * pt.polygamma(1, a) - 1) / 2 - pt.log(b)
    )
    alternatives = {
        "Gamma(4)": stats.gamma(4),
        "F(4, 8)": stats.f(4, 8),
        "Weibull(40, 1)": stats.weibull_min(40),
        "LogNormal(0, 0.4)": stats.lognorm(0.4),
    }
    print_header("Priors and estimates on the Gamma, n = 24", ["Test", *alternatives])
    half = {"n_samples": study.samples // 2, "tabulate": 2 * study.samples}
    for name, model, options in (
        ("MDI, posterior", mdi, {}),
        ("MDI, at the posterior mean", mdi, {"estimate": "mean"}),
        ("MDI, posterior and ML combined", mdi, {"statistic": ["ad", compute_ad_at_mle]}),
        ("Jeffreys, posterior", jeffreys, half),
        ("ML", mdi, {"estimate": "mle"}),
    ):
        study.seed = 1000  # every row gets the same samples
        print_row(
            name,
            *(compute_rates(study(model, each, **options))[0] for each in alternatives.values()),
        )


def run_figures(study: Studies) -> None:
    direct = {"n_samples": min(study.samples, 4000), "tabulate": None, "n_replicates": 499}
    model = pm_gof.gamma_model(build_template(24))
    plugin = study(model, stats.gamma(6, scale=1 / 2), test="plugin", **direct)
    save_figure(pm_gof.plot_pvalues(plugin).figure, "plugin_histogram")
    model = pm_gof.gamma_model(build_template(12))
    ordinary = study(model, stats.gamma(4, scale=1 / 8), test="posterior_predictive", **direct)
    save_figure(pm_gof.plot_pvalues(ordinary).figure, "ppp_histogram")
    print_header("The uncalibrated tests under the null", ["Test", "Rejection rate"])
    print_row("Plug-in, Gamma(6, 2), n = 24", *compute_rates(plugin))
    print_row("Ordinary ppp, Gamma(4, 8), n = 12", *compute_rates(ordinary))

    for name, family, cases in (("gamma", stats.gamma, TABLE_1), ("gpd", stats.genpareto, TABLE_2)):
        figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), layout="constrained")
        for ax, (title, (distribution, _)) in zip(axes.flat, cases.items(), strict=True):
            x = np.linspace(*distribution.ppf([0.005 if name == "gamma" else 0.1, 0.98]), 300)
            fitted = family(*family.fit(distribution.ppf(np.arange(0.5, 2000) / 2000), floc=0))
            ax.plot(x, distribution.pdf(x), label="density")
            ax.plot(x, fitted.pdf(x), ":", linewidth=2.5, label="ML fit")
            ax.set_title(title)
        axes[0, 0].legend()
        save_figure(figure, f"{name}_fits")


def save_figure(figure: Any, name: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=80)


def main() -> None:
    parts = {
        part.__name__.removeprefix("run_"): part
        for part in (
            run_tables,
            run_sizes,
            run_shortcut,
            run_priors,
            run_figures,
            run_conditional_power,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=2000, help="samples in each cell")
    parser.add_argument("--full", dest="samples", action="store_const", const=112_000)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pm_gof.RefitWarning)  # ML's failures have their own column
    with ProcessPoolExecutor(arguments.workers) as executor:
        study = Studies(arguments.samples, executor)
        for name in arguments.parts:
            study.seed = 100 * list(parts).index(name)
            parts[name](study)


if __name__ == "__main__":
    main()
