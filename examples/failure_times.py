"""Do the hours between air-conditioning failures follow a Gamma distribution?

The maintenance plan assumes a constant failure rate, which is a Gamma with shape 1.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from figures import show_figure

import pymc_gof as pm_gof

hours = pd.read_csv(Path(__file__).parent / "data/aircondit.csv")["hours"]
result = pm_gof.calibrated_pvalue(pm_gof.gamma_model(hours), random_seed=1)
print(result, result.paragraph(), sep="\n\n")
show_figure("failure_times", result, pm_gof.plot_null, pm_gof.plot_qq)

low, high = np.quantile(result.idata["posterior"]["alpha"], [0.025, 0.975])
print(f"\nThe shape lies between {low:.2f} and {high:.2f}.")
if result.pvalue > 0.05 and low < 1 < high:
    print("Decision: keep the Gamma, and the plan. These data show no sign of wear.")
else:
    print("Decision: the constant failure rate is in doubt. Revise the plan.")
