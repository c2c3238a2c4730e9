"""The public result classes of tests, studies and threshold scans, and the base of a check's."""

from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pymc_gof.aliases import Array, ArvizData
from pymc_gof.caveats import Caveat
from pymc_gof.exceptions import Refusal
from pymc_gof.options import check_fraction
from pymc_gof.results import schema
from pymc_gof.results.check_schema import CHECK_GROUP_NAME
from pymc_gof.results.html import render_test_html
from pymc_gof.results.schema import check_fit_provenance, get_groups, migrate_result
from pymc_gof.results.text import (
    build_test_summary,
    format_test_paragraph,
    format_test_text,
)


class StoredResult:
    """The base of tests and checks: a stored dataset with a p-value.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored result in any supported format. It is migrated to the current one.
    idata : DataTree or None
        The ArviZ data that it belongs to.
    required_variable : str
        The variable that identifies this kind of result.

    Raises
    ------
    Refusal
        If `dataset` lacks `required_variable`, or has an unsupported format.
    """

    def __init__(
        self, dataset: xr.Dataset, idata: ArvizData | None, required_variable: str
    ) -> None:
        self.dataset = migrate_result(dataset, required_variable)
        self.idata = idata

    @property
    def pvalue(self) -> float:
        """The p-value; with several tests or diagnostics, the combined one."""
        return float(self.dataset["pvalue"])

    @property
    def mcse(self) -> float:
        """The Monte Carlo standard error of `pvalue`."""
        return float(self.dataset["mcse"])

    @property
    def pvalue_bounds(self) -> tuple[float, float]:
        """The p-value if none, and if all, of the failed refits were more extreme than the data."""
        return float(self.dataset["pvalue_lower"]), float(self.dataset["pvalue_upper"])

    @property
    def n_replicates(self) -> int:
        """The number of replicates, failed ones included."""
        return int(self.dataset["n_replicates"])

    @property
    def n_failed(self) -> int:
        """The number of replicates that no engine could refit."""
        return int(self.dataset["n_failed"])

    @property
    def caveats(self) -> list[Caveat]:
        """Every warning and note, the most severe first. Each has a ``kind`` and a ``message``."""
        return schema.read_caveats(self.dataset)


class GofResult(StoredResult):
    """A goodness-of-fit test: a view of the dataset that is stored with the ArviZ data.

    Parameters
    ----------
    dataset : xarray.Dataset
        A stored result. To open one from ArviZ data, use `from_idata`.
    idata : DataTree, optional
        The ArviZ data that it belongs to.

    Attributes
    ----------
    dataset : xarray.Dataset
        All the stored values.
    idata : DataTree
        The ArviZ data that was passed to the test or, if none was, new data with the posterior
        that the test drew.
    """

    def __init__(self, dataset: xr.Dataset, idata: ArvizData | None = None) -> None:
        super().__init__(dataset, idata, "null_distribution")

    @classmethod
    def from_idata(cls, idata: ArvizData, group: str | None = None) -> GofResult:
        """Open a stored test.

        Parameters
        ----------
        idata : DataTree
            ArviZ data that hold the result.
        group : str, optional
            By default ``"goodness_of_fit"`` or, without that, the group of another of the tests.

        Returns
        -------
        GofResult

        Raises
        ------
        Refusal
            If `idata` has no such group, or its posterior was replaced after the test.
        """
        groups = get_groups(idata)
        candidates = [group] if group else list(schema.GROUP_NAME_BY_METHOD.values())
        if not (matches := [name for name in candidates if name in groups]):
            raise Refusal(
                f"idata has no {candidates[0]!r} group, only {list(groups)}. "
                "Run pm_gof.calibrated_pvalue(model, idata) first."
            )
        check_fit_provenance(groups, matches[0])
        return cls(groups[matches[0]], idata)

    @property
    def statistic(self) -> Any:
        """The observed statistic: a float, or an array in the order of the rows of `summary`."""
        values = self.dataset["statistic"].values
        return values if values.ndim else float(values)

    @property
    def null_distribution(self) -> Array:
        """Each replicate's statistic, NaN if it failed; a column for each of several tests."""
        return self.dataset["null_distribution"].values

    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each variable, statistic and group."""
        return build_test_summary(self.dataset)

    def paragraph(self, level: float = 0.05) -> str:
        """Describe the test, its verdict and its caveats in plain text, for a paper.

        Parameters
        ----------
        level : float
            The significance level of the verdict, between 0 and 1.

        Returns
        -------
        str
        """
        if not 0 < level < 1:
            raise Refusal(f"level must be between 0 and 1, not {level!r}.")
        return format_test_paragraph(self.dataset, level)

    def __repr__(self) -> str:
        return format_test_text(self.dataset)

    def _repr_html_(self) -> str:
        return render_test_html(self.dataset)


class StoredCheck(StoredResult):
    """A validated stored check, which is all that the plots need.

    Its public subclass `CheckResult` embeds a figure in its HTML, and so is defined downstream of
    `pymc_gof.plots`. The parameters and attributes are documented there.
    """

    def __init__(self, dataset: xr.Dataset, idata: ArvizData | None = None) -> None:
        super().__init__(dataset, idata, "question_aspect")

    @classmethod
    def from_idata(cls, idata: ArvizData) -> Self:
        """Open the check that is stored as the group ``model_check``.

        Parameters
        ----------
        idata : DataTree
            ArviZ data that hold the check.

        Returns
        -------
        CheckResult

        Raises
        ------
        Refusal
            If `idata` has no such group, or its posterior was replaced after the check.
        """
        groups = get_groups(idata)
        if CHECK_GROUP_NAME not in groups:
            raise Refusal(
                f"idata has no {CHECK_GROUP_NAME!r} group, only {list(groups)}. "
                "Run pm_gof.check_model(model, idata) first."
            )
        check_fit_provenance(groups, CHECK_GROUP_NAME)
        return cls(groups[CHECK_GROUP_NAME], idata)


class StudyResult:
    """The p-values of one or more tests on the same simulated samples.

    Attributes
    ----------
    dataset : xarray.Dataset
        ``pvalue``, ``n_replicates`` and ``n_failed`` by ``test`` and ``sample``. A p-value is NaN
        where the test refused the sample. It can be saved, and passed to this class again.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = migrate_result(dataset, "pvalue")

    @property
    def pvalues(self) -> xr.DataArray:
        """The p-values, by test and sample."""
        return self.dataset["pvalue"]

    def summary(self, level: float = 0.05) -> pd.DataFrame:
        """Return a table with a row for each test.

        Parameters
        ----------
        level : float
            The significance level, between 0 and 1.

        Returns
        -------
        DataFrame
            The rejection rate at `level` with its standard error, the number of samples refused,
            and a Kolmogorov-Smirnov p-value for the uniformity of the test's p-values.
        """
        check_fraction("level", level)
        rows = []
        replicate_counts = self.dataset["n_replicates"].values
        for values, n_replicates in zip(self.pvalues.values, replicate_counts, strict=True):
            p = values[~np.isnan(values)]
            rate = np.mean(p <= level)
            # p is discrete, which alone adds half a grid step to the Kolmogorov-Smirnov distance.
            distance = stats.kstest(p, "uniform").statistic - 0.5 / (n_replicates.max() + 1)
            rows.append(
                {
                    "rejection_rate": rate,
                    "se": np.sqrt(rate * (1 - rate) / p.size),
                    "n_refused": values.size - p.size,
                    "uniformity_pvalue": stats.kstwo.sf(distance, p.size),
                }
            )
        return pd.DataFrame(rows, pd.Index(self.dataset["test"].values, name="test"))

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4f}".format)
        return f"Rejection rates at 5% in {self.dataset.sizes['sample']} samples\n{table}"


class ScanResult:
    """Tests of the generalized Pareto model above each of several thresholds.

    Attributes
    ----------
    dataset : xarray.Dataset
        The columns of `summary` by ``threshold``. It can be saved, and passed to this class again.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = migrate_result(dataset, "forward_stop")

    @property
    def threshold(self) -> float | None:
        """The least extreme threshold that ForwardStop does not reject; None if there is none."""
        accepted = self.dataset["threshold"].values[self.dataset["status"].values == "kept"]
        return float(accepted[0]) if accepted.size else None

    def summary(self) -> pd.DataFrame:
        """Return each threshold's exceedances, p, 95% posterior interval of xi, and verdict."""
        return self.dataset.to_dataframe()

    def __repr__(self) -> str:
        if self.threshold is not None:
            choice = f"{self.threshold:g}"
        elif self.dataset["pvalue"].isnull().all():
            choice = "none: no threshold had enough exceedances to be tested"
        else:
            choice = "none: all that were tested are rejected"
        table = self.summary().drop(columns=["n_failed", "caveats"])
        return (
            f"Threshold chosen by ForwardStop at {100 * self.dataset.attrs['level']:g}%: {choice}\n"
            + table.to_string(float_format="{:.3f}".format, na_rep="")
        )
