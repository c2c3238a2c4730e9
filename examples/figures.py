"""Save the examples' plots, if matplotlib is installed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

OUTPUT = Path(__file__).parent / "output"


def save_figure(figure: Any, name: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=80)
    print(f"Saved examples/output/{name}.png")


def show_figure(name: str, result: Any, *plots: Callable[..., Any]) -> None:
    """Draw two panels of `result` side by side: one from each plot, or both from the only one."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        print("For the plots: pip install matplotlib")
        return
    figure = Figure(figsize=(11, 4), layout="constrained")
    for plot, axes in zip(plots, figure.subplots(1, 2).reshape(len(plots), -1), strict=True):
        plot(result, axes)
    save_figure(figure, name)
