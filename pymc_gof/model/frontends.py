"""Adapters for the libraries that build PyMC models, such as Bambi and CausalPy.

`FrontendAdapter` defines what an adapter provides, and `find_adapter` selects one by the class of
the user's object. An object without an adapter is searched for a model and its ArviZ data by
`unwrap_model` and `unwrap_idata`, which suffices for many libraries.
"""

import re
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.model.core import BaseModel
from pytensor.graph.traversal import ancestors

from pymc_gof.aliases import Array
from pymc_gof.exceptions import Refusal
from pymc_gof.model.compiled import CompiledModel
from pymc_gof.model.graphs import Frontend, ModelGraphs, ModelLabels, ValueGetter

#: Each adapter, under the dotted name of the class whose objects it reads.
ADAPTERS: dict[str, FrontendAdapter] = {}

# The name and value of the attribute by which Bambi marks a posterior that it wrote.
_BAMBI_ATTRIBUTE = ("modeling_interface", "bambi")
_ORDINAL_FAMILIES = ("cumulative", "sratio")
# Matches a call of a logarithm in a formula.
_LOG_CALL_PATTERN = r"\blog(1p|2|10)?\("

# CausalPy's name for the dim of the rows.
_CAUSALPY_ROW_DIM = "obs_ind"


class FrontendAdapter:
    """Base class of the adapters, each of which reads the objects of one library.

    A subclass names the library's class, as in ``class MyAdapter(FrontendAdapter,
    reads="package.Model")``. That registers it for objects of the class and of its subclasses. Only
    `get_pymc_model` is required.

    Attributes
    ----------
    may_hold_other_data : bool
        Whether a prediction may leave other data in the PyMC model than those that were fitted.
    can_predict : bool
        Whether `predict_deterministics` is implemented. If not, the compiled model is verified
        against the Deterministics that the library stored in its posterior.
    """

    may_hold_other_data = True
    can_predict = False

    def __init_subclass__(cls, reads: str) -> None:
        ADAPTERS[reads] = cls()

    def get_pymc_model(self, model: Any) -> pm.Model:
        """Return the PyMC model inside the library's object.

        Parameters
        ----------
        model : object
            The library's object.

        Returns
        -------
        pymc.Model
            Its PyMC model.

        Raises
        ------
        Refusal
            If the PyMC model has not been built yet.
        """
        raise NotImplementedError

    def describe_frontend(self, model: Any, graphs: ModelGraphs) -> Frontend:
        """Describe how the library presents a model to the user.

        Parameters
        ----------
        model : object
            The library's object.
        graphs : ModelGraphs
            The graphs of its PyMC model.

        Returns
        -------
        Frontend
            The differences from plain PyMC; none by default.
        """
        return Frontend()

    def apply_user_labels(self, model: Any, labels: ModelLabels) -> ModelLabels:
        """Replace the PyMC model's labels by the user's, where they differ.

        Parameters
        ----------
        model : object
            The library's object.
        labels : ModelLabels
            The labels of its PyMC model.

        Returns
        -------
        ModelLabels
            The labels to use; `labels` by default.
        """
        return labels

    def predict_deterministics(self, model: Any, idata: xr.DataTree) -> dict[str, xr.DataArray]:
        """Compute some Deterministics with the library's prediction code.

        Parameters
        ----------
        model : object
            The library's object.
        idata : xarray.DataTree
            Holds the posterior draws at which to predict.

        Returns
        -------
        dict of str to xarray.DataArray
            The values by name, with dims (chain, draw, ...).
        """
        raise NotImplementedError

    def convert_posterior(self, model: CompiledModel, posterior: xr.Dataset) -> xr.Dataset | None:
        """Convert a posterior that the library wrote, so that it has every free variable.

        The variables keep the library's parameterization, since `Frontend.reparameterization` is
        inverted afterwards. Every adapter receives every posterior, so that it can refuse one of
        its library's that comes with a plain PyMC model.

        Parameters
        ----------
        model : CompiledModel
            The model and its observed data.
        posterior : xarray.Dataset
            The posterior group of the user's ArviZ data.

        Returns
        -------
        xarray.Dataset or None
            None if another library wrote `posterior`, or it needs no conversion.
        """
        return None


def find_adapter(model: object) -> FrontendAdapter | None:
    """Find the adapter for an object.

    Parameters
    ----------
    model : object
        Any object.

    Returns
    -------
    FrontendAdapter or None
        The adapter for its class, or else for the nearest base class that has one.
    """
    by_class = {_get_imported_class(name): adapter for name, adapter in ADAPTERS.items()}
    return next((by_class[base] for base in type(model).__mro__ if base in by_class), None)


def _get_imported_class(dotted_name: str) -> type | None:
    """Look up a class without importing: a library that is not imported has made no object."""
    module, _, name = dotted_name.rpartition(".")
    return getattr(sys.modules.get(module), name, None)


def convert_frontend_posterior(model: CompiledModel, posterior: xr.Dataset) -> xr.Dataset | None:
    """Convert a posterior with the adapter of the library that wrote it.

    Parameters
    ----------
    model : CompiledModel
        The model and its observed data.
    posterior : xarray.Dataset
        The posterior group of the user's ArviZ data.

    Returns
    -------
    xarray.Dataset or None
        None if no adapter converts it.
    """
    for adapter in ADAPTERS.values():
        if (converted := adapter.convert_posterior(model, posterior)) is not None:
            return converted
    return None


def unwrap_model(holder: object) -> Any:
    """Return the model that an object is or holds.

    Parameters
    ----------
    holder : object
        The user's `model` argument.

    Returns
    -------
    object
        A PyMC model or an object that has an adapter; None if `holder` is None.

    Raises
    ------
    Refusal
        If `holder` holds no model, or several.
    """
    if holder is None or _is_model(holder):
        return holder
    if (model := _find_matching_attribute(holder, "model", _is_model)) is None:
        raise Refusal(
            "model must be a PyMC or Bambi model, or an object that holds one, not "
            f"{type(holder).__name__}. If this object builds its model when it is fitted, fit it "
            "first."
        )
    return model


def unwrap_idata(holder: object) -> Any:
    """Return the ArviZ data that an object holds.

    Parameters
    ----------
    holder : object
        The user's `model` argument.

    Returns
    -------
    xarray.DataTree or None
        None if it holds no data with a posterior group.

    Raises
    ------
    Refusal
        If several of its attributes qualify.
    """
    if isinstance(holder, BaseModel):  # A user may have attached unrelated fits to it.
        return idata if _has_posterior(idata := getattr(holder, "idata", None)) else None
    return _find_matching_attribute(holder, "idata", _has_posterior)


def _find_matching_attribute(holder: object, name: str, is_match: Callable[[object], bool]) -> Any:
    """Return the attribute `name` if it matches; otherwise the only one that does, or None."""
    if is_match(attribute := getattr(holder, name, None)):
        return attribute
    matches = {
        id(value): value for value in getattr(holder, "__dict__", {}).values() if is_match(value)
    }
    if len(matches) > 1:
        raise Refusal(
            f"This {type(holder).__name__} holds several objects that could be its {name}. Pass "
            "the model and its idata themselves."
        )
    return next(iter(matches.values()), None)


def _is_model(value: object) -> bool:
    return isinstance(value, BaseModel) or find_adapter(value) is not None


def _has_posterior(value: object) -> bool:
    return isinstance(value, xr.DataTree) and "posterior" in value.children


class BambiAdapter(FrontendAdapter, reads="bambi.Model"):
    """The adapter for Bambi's models.

    Bambi's posterior differs from that of its PyMC graph: it stores each intercept uncentered under
    the name of the centered one, and drops the standard normal offsets of its group effects.
    """

    may_hold_other_data = False
    can_predict = True

    def get_pymc_model(self, model: Any) -> pm.Model:
        if not model.built:
            raise Refusal("The Bambi model is not built yet: call its fit() or build() first.")
        return model.backend.model

    def describe_frontend(self, model: Any, graphs: ModelGraphs) -> Frontend:
        components = model.backend.distributional_components.values()
        row_parameter_names = _get_row_parameter_names(model)
        deterministics = [variable.name for variable in graphs.deterministics]
        centerings = tuple(
            _read_intercept_centering(component, graphs)
            for component in components
            if component.design_matrix_without_intercept is not None
        )
        terms = _list_formula_terms(model)
        return Frontend(
            attrs=(_BAMBI_ATTRIBUTE,),
            reparameterization=_UncenteredIntercepts(centerings) if centerings else None,
            deterministics=tuple(
                name for name in deterministics if name not in row_parameter_names
            ),
            dim_order=tuple(sorted(model.backend.model.coords, key=_is_group_dim)),
            frame=model.data,
            row_mask=_find_complete_rows(model) if model.dropna else None,
            columns=_find_term_columns(model, terms),
            factors=_find_term_columns(
                model, [term.factor for term in terms if hasattr(term, "factor")]
            ),
            display_names={f"{name}_offset": name for name in deterministics},
            has_formula=True,
            is_log_transformed=bool(
                re.search(_LOG_CALL_PATTERN, model.formula.main.partition("~")[0])
            ),
        )

    def predict_deterministics(self, model: Any, idata: xr.DataTree) -> dict[str, xr.DataArray]:
        with warnings.catch_warnings(action="ignore"):  # the user did not make this call
            posterior = model.predict(idata, kind="response_params", inplace=False)["posterior"]
        predictions = {name: posterior[name] for name in _get_row_parameter_names(model)}
        if model.family.name in _ORDINAL_FAMILIES:
            # The graph has one probability for each threshold, whereas Bambi predicts one for each
            # category.
            name = _get_row_parameter_names(model)[0]
            probabilities = predictions[name].transpose("chain", "draw", "__obs__", ...)
            cumulative = probabilities.cumsum(probabilities.dims[-1])
            if model.family.name == "sratio":
                cumulative = probabilities / (1 - cumulative + probabilities)
            predictions[name] = cumulative[..., :-1]
        return predictions

    def convert_posterior(self, model: CompiledModel, posterior: xr.Dataset) -> xr.Dataset | None:
        attribute, value = _BAMBI_ATTRIBUTE
        if posterior.attrs.get(attribute) != value:
            return None
        if _BAMBI_ATTRIBUTE not in model.frontend.attrs:
            raise Refusal(
                "idata comes from Bambi, which stores other variables than its PyMC model has (an "
                "uncentred intercept, no offsets). Pass the Bambi model itself."
            )
        return _restore_group_offsets(model, posterior)


def _is_group_dim(dim: str) -> bool:
    return dim.endswith("__factor_dim")


def _get_row_parameter_names(model: Any) -> list[str]:
    """Return the likelihood parameters with a value for each row, which Bambi does not store."""
    from bambi.utils import get_aliased_name

    components = model.backend.distributional_components.values()
    return [get_aliased_name(component.component) for component in components]


@dataclass(frozen=True)
class _InterceptCentering:
    """The graph's `intercept` is the user's plus the `slopes` times their covariates' `means`."""

    intercept: str
    slopes: tuple[str, ...]
    means: Array

    def shift_intercept(self, get_values: ValueGetter, sign: int) -> Array:
        """Return ``intercept + sign * means @ slopes``, of shape (dataset, draw, category)."""
        batch_shape = get_values(self.intercept).shape[:2]
        # A categorical response has an intercept for each category but the first.
        intercept = get_values(self.intercept).reshape(*batch_shape, -1)
        slopes = [
            get_values(name).reshape(*batch_shape, -1, intercept.shape[-1]) for name in self.slopes
        ]
        return intercept + sign * self.means @ np.concatenate(slopes, axis=2)


@dataclass(frozen=True)
class _UncenteredIntercepts:
    """Bambi's `Reparameterization`, with one centering for each distributional component."""

    centerings: tuple[_InterceptCentering, ...]

    def to_reported(self, get_values: ValueGetter) -> Mapping[str, Array]:
        return {
            centering.intercept: centering.shift_intercept(get_values, -1)
            for centering in self.centerings
        }

    def from_reported(self, get_values: ValueGetter) -> Mapping[str, Array]:
        return {
            centering.intercept: centering.shift_intercept(get_values, 1)
            for centering in self.centerings
        }


def _read_intercept_centering(component: Any, graphs: ModelGraphs) -> _InterceptCentering:
    """Read how Bambi centered the predictors of one `component` of its PyMC backend."""
    from bambi.utils import get_aliased_name

    intercept = get_aliased_name(component.component.intercept_term)
    if intercept not in [rv.name for rv in graphs.free]:
        raise Refusal(
            f"The prior of {intercept!r} is not a plain distribution, so Bambi's centring of "
            "it cannot be undone. Build the model with center_predictors=False."
        )
    slopes = tuple(map(get_aliased_name, component.component.common_terms.values()))
    means = np.asarray(component.design_matrix_without_intercept).mean(axis=0)
    return _InterceptCentering(intercept, slopes, means)


def _list_formula_terms(model: Any) -> list[Any]:
    """Return the terms on the right-hand side of all the formulas."""
    import formulae

    formulas = model.formula.get_all_formulas()
    return [term for formula in formulas for term in formulae.model_description(formula).terms]


def _find_term_columns(model: Any, terms: list[Any]) -> tuple[str, ...]:
    names = {name for term in terms for name in term.var_names}
    return tuple(name for name in model.data.columns if name in names)


def _find_complete_rows(model: Any) -> Array:
    """Return the mask of the rows with no missing value in any column of the main formula."""
    import formulae

    columns = formulae.model_description(model.formula.main).var_names
    return model.data[model.data.columns.intersection(list(columns))].notna().all(axis=1).to_numpy()


def _restore_group_offsets(model: CompiledModel, posterior: xr.Dataset) -> xr.Dataset:
    """Return `posterior` with the offsets that Bambi dropped.

    A group effect is its offset times a scale, and that scale is the effect at an offset of 1.
    """
    graphs = model.structure.graphs
    batch_shape = (posterior.sizes["chain"], posterior.sizes["draw"])

    def get_values(name: str) -> Array:
        dims = [dim for dim in model.dims.get(name, ()) if dim in posterior[name].dims]
        return posterior[name].transpose("chain", "draw", *dims, ...).values

    dropped = [rv for rv in graphs.free if rv.name not in posterior]
    if not dropped:
        return posterior
    arrays = [
        get_values(free.name) if free.name in posterior else np.ones((*batch_shape, *free.shape))
        for free in model.free
    ]
    unit_offset_draws = np.concatenate(
        [array.reshape(1, np.prod(batch_shape), -1) for array in arrays], axis=-1
    )
    for rv in dropped:
        effects = [d.name for d in graphs.deterministics if rv in set(ancestors([d]))]
        if rv.name.endswith("_offset") and effects and effects[0] in posterior:
            effect = get_values(effects[0])
            scale = model.evaluate_deterministic(
                effects[0], unit_offset_draws, model.get_data_batch()
            ).reshape(effect.shape)
            dims = ["chain", "draw", *(f"{rv.name}_axis{k}" for k in range(effect.ndim - 2))]
            posterior = posterior.assign({rv.name: (dims, effect / scale)})
    return posterior


class CausalPyAdapter(FrontendAdapter, reads="causalpy.experiments.base.BaseExperiment"):
    """The adapter for CausalPy's experiments.

    Their PyMC model numbers its rows, whereas the user's table labels them.
    """

    def get_pymc_model(self, model: Any) -> pm.Model:
        if not isinstance(model.model, pm.Model):
            raise Refusal(
                f"This experiment was fitted by {type(model.model).__name__}, which is no PyMC "
                "model. Give it one from causalpy.pymc_models."
            )
        if not model.is_fitted:
            raise Refusal(f"This {type(model).__name__} has not been fitted: call its fit() first.")
        # A state-space model keeps its graph in a second model.
        return getattr(model.model, "second_model", None) or model.model

    def describe_frontend(self, model: Any, graphs: ModelGraphs) -> Frontend:
        """Use the formula's columns as the covariates, instead of the design matrix's."""
        table, formula = _get_fitted_table(model), getattr(model, "formula", None)
        if table is None or not isinstance(formula, str):
            return Frontend()
        terms = formula.partition("~")[2]
        columns = [name for name in table if re.search(rf"\b{re.escape(str(name))}\b(?!\()", terms)]
        factors = [name for name in columns if re.search(rf"\bC\(\s*{re.escape(name)}\b", terms)]
        return Frontend(
            frame=table, columns=tuple(columns), factors=tuple(factors), index_may_be_time=True
        )

    def apply_user_labels(self, model: Any, labels: ModelLabels) -> ModelLabels:
        table = _get_fitted_table(model)
        if table is None or len(table) != len(labels.coords.get(_CAUSALPY_ROW_DIM, ())):
            return labels
        return replace(labels, coords={**labels.coords, _CAUSALPY_ROW_DIM: tuple(table.index)})


def _get_fitted_table(experiment: Any) -> pd.DataFrame | None:
    """Return the pre-treatment rows, or else all rows; None if the fit used another subset."""
    table = getattr(experiment, "datapre", getattr(experiment, "data", None))
    observed = getattr(experiment.idata, "observed_data", None)
    if table is None or observed is None or observed.sizes.get(_CAUSALPY_ROW_DIM) != len(table):
        return None
    return table
