"""Print a Markdown table row by row, as a long study produces it."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def print_row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(title: str, columns: Iterable[str]) -> None:
    print(f"\n{title}\n")
    print_row(*(columns := list(columns)))
    print_row(*["---"] * len(columns))


def format_proportion(hits: np.ndarray) -> str:
    """The share of true values, with its standard error."""
    return f"{hits.mean():.3f} ({hits.std() / np.sqrt(hits.size):.3f})"


def format_rejection_rate(pvalues: np.ndarray, level: float = 0.05) -> str:
    """The rejection rate, with its standard error."""
    return format_proportion(pvalues <= level)
