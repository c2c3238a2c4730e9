"""Caveats: the notes and warnings that are attached to a result."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum


class RefitWarning(UserWarning):
    """The refits, or the posterior draws that they start from, may be unreliable."""


class CaveatKind(StrEnum):
    """The subject of a caveat, in decreasing severity. docs/format.md defines each value."""

    #: Only stored results have this kind, since such a model is now refused.
    DATA_OUTSIDE_OBSERVED = "data_outside_observed"
    PRIOR_CONFLICT = "prior_conflict"
    NOT_CONVERGED = "not_converged"
    DIVERGENCES = "divergences"
    IDATA_MISMATCH = "idata_mismatch"
    UNVISITED_MODE = "unvisited_mode"
    ESTIMATE_REPLACED = "estimate_replaced"
    IMPRECISE_REFITS = "imprecise_refits"
    FAILED_REFITS = "failed_refits"
    INTERRUPTED = "interrupted"
    ABSORBED_STATISTIC = "absorbed_statistic"
    BINARY_DATA = "binary_data"
    TIES = "ties"
    NOISE_ALLOWED_FOR = "noise_allowed_for"
    UNCALIBRATED = "uncalibrated"
    TRAINING_DATA = "training_data"
    MISSING_VALUES = "missing_values"
    RANKS = "ranks"
    ROUNDED = "rounded"
    CENTERED = "centered"
    EVENT_ROWS = "event_rows"
    RESPONSE_COPIES = "response_copies"
    CENSORING_ESTIMATED = "censoring_estimated"
    NOT_ASKED = "not_asked"
    ALIGNMENT = "alignment"
    ON_A_GRID = "on_a_grid"
    OUTDATED_CHECKPOINT = "outdated_checkpoint"
    #: The kind of a caveat that was stored without one.
    UNSPECIFIED = "unspecified"


_USER_WARNING_KINDS = {
    CaveatKind.ABSORBED_STATISTIC,
    CaveatKind.BINARY_DATA,
    CaveatKind.TIES,
}
_REPORT_ONLY_KINDS = {
    CaveatKind.PRIOR_CONFLICT,
    CaveatKind.NOISE_ALLOWED_FOR,
    CaveatKind.UNCALIBRATED,
    CaveatKind.TRAINING_DATA,
    CaveatKind.MISSING_VALUES,
    CaveatKind.RANKS,
    CaveatKind.ROUNDED,
    CaveatKind.CENTERED,
    CaveatKind.EVENT_ROWS,
    CaveatKind.RESPONSE_COPIES,
    CaveatKind.CENSORING_ESTIMATED,
    CaveatKind.NOT_ASKED,
    CaveatKind.ALIGNMENT,
    CaveatKind.ON_A_GRID,
    CaveatKind.OUTDATED_CHECKPOINT,
    CaveatKind.UNSPECIFIED,
}


@dataclass(frozen=True)
class Caveat:
    """A note or a warning about a result.

    Attributes
    ----------
    kind : CaveatKind
        The machine-readable subject.
    message : str
        The text for the user.
    """

    kind: CaveatKind
    message: str

    @property
    def heads_the_report(self) -> bool:
        """Whether it is printed at the top of the report."""
        return self.kind in (CaveatKind.DATA_OUTSIDE_OBSERVED, CaveatKind.PRIOR_CONFLICT)

    @property
    def category(self) -> type[Warning] | None:
        """The class of its warning, or None if it is only printed with the result."""
        if self.kind in _REPORT_ONLY_KINDS:
            return None
        return UserWarning if self.kind in _USER_WARNING_KINDS else RefitWarning


def sort_caveats_by_severity(caveats: Iterable[Caveat]) -> list[Caveat]:
    """Deduplicate caveats, and sort them in the order of `CaveatKind`.

    Parameters
    ----------
    caveats : iterable of Caveat

    Returns
    -------
    list of Caveat
    """
    return sorted(dict.fromkeys(caveats), key=lambda caveat: list(CaveatKind).index(caveat.kind))


def emit_caveat_warnings(caveats: Iterable[Caveat], stacklevel: int) -> None:
    """Emit a warning for each caveat that has a `category`.

    Parameters
    ----------
    caveats : iterable of Caveat
    stacklevel : int
        Counted from the caller, as in `warnings.warn`.
    """
    for caveat in caveats:
        if caveat.category is not None:
            warnings.warn(caveat.message, caveat.category, stacklevel=stacklevel + 1)
