"""Above which loss do Danish fire claims follow a generalised Pareto distribution?

The usual choice is 10 million kroner. A lower threshold would leave more claims to learn from.
"""

from pathlib import Path

import pandas as pd
from figures import show_figure

import pymc_gof as pm_gof

losses = pd.read_csv(Path(__file__).parent / "data/danish.csv")["loss"]
print(pm_gof.calibrated_pvalue(pm_gof.gpd_model(losses, threshold=10), random_seed=1))

scan = pm_gof.threshold_scan(losses, [1, 1.25, 1.5, 2, 3, 5, 7, 10, 15, 20, 100], random_seed=1)
print(f"\n{scan}")
show_figure("danish_threshold", scan, pm_gof.plot_threshold_scan)

chosen = scan.summary().loc[scan.threshold]
print(
    f"\nDecision: model the {chosen.n_exceedances} losses above {scan.threshold:g}. Their shape is "
    f"{chosen.xi_lower:.2f} to {chosen.xi_upper:.2f}; from 0.5 on, the variance is infinite."
)
