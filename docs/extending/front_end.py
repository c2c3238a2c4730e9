"""An adapter for a fictional library, whose `Regression` builds a PyMC model from a table."""

from typing import Any

import pymc as pm
import xarray as xr

from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.frontends import FrontendAdapter
from pymc_gof.model.graphs import Frontend, ModelGraphs


# `reads` names the class as a string, so only the library's users need to have it installed.
class TabularAdapter(FrontendAdapter, reads="tabular.Regression"):
    def get_pymc_model(self, model: Any) -> pm.Model:
        if model.built is None:
            raise Refusal("The regression is not built yet: call its build() first.")
        return model.built

    def describe_frontend(self, model: Any, graphs: ModelGraphs) -> Frontend:
        """Return the table, so that ``by=`` and `check_model` can refer to its columns by name."""
        return Frontend(frame=model.table, columns=tuple(model.predictors))

    def convert_posterior(self, model: CompiledModel, posterior: xr.Dataset) -> xr.Dataset | None:
        """Rename ``noise``, under which the library stores the graph's ``sigma``."""
        if posterior.attrs.get("modeling_interface") != "tabular":
            return None
        return posterior.rename(noise="sigma")
