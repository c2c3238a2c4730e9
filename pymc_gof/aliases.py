"""Type aliases that several subpackages share, and those of the public functions' parameters."""

import concurrent.futures
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike, NDArray
from pytensor.graph.basic import Variable
from scipy.sparse import sparray, spmatrix

if TYPE_CHECKING:
    from bambi import Model as BambiModel
    from distributed import Client
    from matplotlib.axes import Axes
else:
    # These libraries are optional, so at run time their types are empty placeholder classes.
    BambiModel = type("BambiModel", (), {})
    Client = type("Client", (), {})
    Axes = type("Axes", (), {})

type Array = NDArray[Any]
#: One array for each observed variable, with the datasets along its first axis.
type DatasetBatch = Sequence[Array]
#: log P(Y <= y) and log P(Y > y).
type LogCdfLogSf = tuple[Array, Array]

type TensorLike = Variable | ArrayLike


class ModelHolder(Protocol):
    """An object of another library that holds a PyMC model, and usually its ArviZ data too."""

    @property
    def model(self) -> pm.Model: ...


type ModelLike = pm.Model | BambiModel | ModelHolder
type ArvizData = xr.DataTree
type ExecutorLike = concurrent.futures.Executor | Client
type AxesLike = Axes | Sequence[Axes] | NDArray[np.object_]
type FilterVars = Literal["like", "regex"] | None
type PlotBackend = Literal["matplotlib", "plotly", "bokeh"]
type AxisScale = Literal["auto", "linear", "log", "asinh"]

type StatisticName = Literal[
    "ad",
    "ad_upper",
    "ad_lower",
    "ks",
    "cvm",
    "kuiper",
    "watson",
    "chi_square",
    "dispersion",
    "zeros",
    "outliers",
    "autocorrelation",
    "trend",
]
type Statistic = StatisticName | Callable[..., ArrayLike]
type Statistics = Statistic | Sequence[Statistic] | Mapping[str, Statistic]
type EstimateName = Literal["posterior", "mle", "map", "mean", "moments"]
type Estimate = EstimateName | Callable[..., Mapping[str, ArrayLike]]
type Tail = Literal["upper", "lower", "two-sided"]
type CalibrationMode = Literal["statistic", "conditional", "ppp"]
type SamplerName = Literal["auto", "quadrature", "importance", "nuts", "metropolis", "steps"]
#: Maps a PyMC model and a seed to the model's posterior.
type SamplerFunction = Callable[[pm.Model, int], ArvizData]
type Sampler = SamplerName | SamplerFunction
#: The settings of a sampler. A step size may be given for each variable.
type SamplerSettings = Mapping[str, float | Mapping[str, float]]
type PValueMethod = Literal["calibrated", "bootstrap", "posterior_predictive", "plugin"]
type Names = str | Sequence[str]
type LabelsLike = str | ArrayLike | pd.Series | xr.DataArray
type Grouping = LabelsLike | Mapping[str, LabelsLike]
#: Columns of data, or their names.
type ColumnsLike = LabelsLike | Sequence[str] | IntoFrame | Mapping[str, LabelsLike]
#: Which locations are neighbors: a square matrix, dense or sparse.
type AdjacencyMatrix = ArrayLike | pd.DataFrame | sparray | spmatrix
#: The step that data were rounded to, or a step for each named variable.
type RoundingSteps = float | Mapping[str, float]
type FilePath = str | os.PathLike[str]
type RandomSeed = int | Sequence[int] | np.random.Generator | np.random.RandomState


class Labeller(Protocol):
    """One of ArviZ's labellers, such as ``MapLabeller``."""

    def var_name_to_str(self, var_name: str | None) -> str | None: ...
