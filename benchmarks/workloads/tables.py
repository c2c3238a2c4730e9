"""Read the workloads' data: shipped or published tables, or simulated ones of their size."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

#: The environment variable that names a directory of published tables, which we may not distribute.
PUBLISHED = "PYMC_GOF_PUBLISHED_DATA"
OURS = Path(__file__).parents[2] / "examples/data"


def read_table(name: str) -> pd.DataFrame:
    """The table of this name if it is at hand, else a simulated one of its size and kind."""
    for directory in filter(None, (OURS, os.environ.get(PUBLISHED))):
        if (path := Path(directory) / f"{name}.csv").exists():
            return pd.read_csv(path)
    return pd.DataFrame(_LOOK_ALIKES[name](np.random.default_rng(1)))


def _simulate_radon(rng: np.random.Generator) -> dict:
    sizes = 1 + rng.multinomial(919 - 85, rng.dirichlet(np.full(85, 0.6)))
    county, floor = np.repeat(np.arange(85), sizes), rng.binomial(1, 0.17, 919)
    level = rng.normal(1.5, 0.32, 85)[county] - 0.66 * floor
    return {"county": county, "floor": floor, "log_radon": rng.normal(level, 0.73)}


def _simulate_rugby(rng: np.random.Generator) -> dict:
    home, away = np.tile(np.nonzero(1 - np.eye(6)), 2)
    attack, defence = rng.normal(0, 0.25, (2, 6))
    return {
        "home_team": home,
        "away_team": away,
        "home_score": rng.poisson(np.exp(3.1 + attack[home] + defence[away])),
        "away_score": rng.poisson(np.exp(2.9 + attack[away] + defence[home])),
    }


def _simulate_batting(rng: np.random.Generator) -> dict:
    return {"At-Bats": np.full(18, 45), "Hits": rng.binomial(45, rng.beta(27, 73, 18))}


def _simulate_sp500(rng: np.random.Generator) -> dict:
    volatility = np.zeros(2905)
    for day in range(1, 2905):
        volatility[day] = rng.normal(0.99 * volatility[day - 1], 0.08)
    return {"change": 0.008 * np.exp(volatility) * rng.standard_t(10, 2905)}


def _simulate_mastectomy(rng: np.random.Generator) -> dict:
    spread = rng.random(44) < 0.7
    death, end = rng.exponential(np.where(spread, 120, 280)), rng.uniform(70, 225, 44)
    end[0], death[0] = 225, np.inf
    time = np.ceil(np.minimum(death, end))
    return {"time": time, "event": death < end, "metastized": np.where(spread, "yes", "no")}


def _simulate_cherry_blossoms(rng: np.random.Generator) -> dict:
    year = np.sort(rng.choice(np.arange(812, 2016), 827, replace=False))
    return {"year": year, "doy": rng.normal(104 + 3 * np.sin(year / 90), 6)}


def _simulate_trolley(rng: np.random.Generator) -> dict:
    kind, intention = rng.choice(3, 9930, p=[0.37, 0.43, 0.2]), rng.binomial(1, 0.47, 9930)
    action, contact = (kind == 1).astype(int), (kind == 2).astype(int)
    approval = rng.logistic(-0.7 * action - 0.7 * intention - contact)
    cuts = special.logit([0.055, 0.1, 0.17, 0.37, 0.53, 0.73])
    response = 1 + np.searchsorted(cuts, approval)
    return {"response": response, "action": action, "intention": intention, "contact": contact}


_LOOK_ALIKES: dict[str, Callable[[np.random.Generator], dict]] = {
    "radon": _simulate_radon,
    "rugby": _simulate_rugby,
    "batting": _simulate_batting,
    "sp500": _simulate_sp500,
    "mastectomy": _simulate_mastectomy,
    "cherry_blossoms": _simulate_cherry_blossoms,
    "trolley": _simulate_trolley,
}
