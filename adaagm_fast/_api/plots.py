"""Pictures of a solve's history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from adaagm_fast._validation.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "fun": "Value above the lowest reached",
    "optimality": "Optimality",
    "step": "Step size $s_k$",
    "smoothness": "Local smoothness $L_k$",
}
_RESTART_MARK: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 4, "mfc": "white"}


def plot_convergence(*results: Any, labels: Sequence[str] | None = None) -> Figure:
    """Plot value, optimality, step size and local smoothness against the iteration.

    Needs matplotlib (the ``plot`` extra).

    Parameters
    ----------
    *results : OptimizeResult
        One or more results of solves with ``history=True``.
    labels : sequence of str, optional
        A name for each result, for the legend.

    Returns
    -------
    matplotlib.figure.Figure
        Four panels on logarithmic axes, with a ring at every restart.

    Raises
    ------
    ValueError
        If there is no result, a result has no history, or the labels do not match the results.

    Notes
    -----
    The first panel subtracts the lowest value that any of the results reached, so it is meant
    for solves of one problem. The step size and the smoothness are measured in the metric of
    their epoch, and may jump at a restart. The smoothness needs two points of one epoch, so its
    ring comes one iteration after the restart.

    Examples
    --------
    >>> from adaagm_fast import least_squares, plot_convergence
    >>> result = least_squares([[1.0, 0.0], [1.0, 2.0], [1.0, 5.0]], [1.0, 2.0, 4.0], history=True)
    >>> figure = plot_convergence(result, labels=["default"])
    >>> len(figure.axes)
    4
    """
    histories = _histories(results)
    names = _names(labels, len(results))
    pyplot = require("matplotlib.pyplot", "plot")
    figure, panels = pyplot.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    values = np.concatenate([history["fun"] for history in histories])
    lowest = values[np.isfinite(values)].min(initial=np.inf)

    for panel, (key, title) in zip(panels.flat, _TITLES.items(), strict=True):
        panel.set(title=title, yscale="log")
        panel.grid(alpha=0.3)
        panel.xaxis.get_major_locator().set_params(integer=True)
        for history in histories:
            series = history[key] - lowest if key == "fun" else history[key]
            restarts = np.flatnonzero(history["restart"])
            if key == "smoothness":
                restarts = np.minimum(restarts + 1, len(series) - 1)
            _draw(panel, series, restarts)
    for panel in panels[-1]:
        panel.set_xlabel("Iteration")

    handles = panels[0, 0].lines[::2] if names else []
    if any(history["restart"].any() for history in histories):
        handles.append(pyplot.Line2D([], [], color="black", **_RESTART_MARK))
        names.append("restart")
    if handles:
        figure.legend(handles, names, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _histories(results: Sequence[Any]) -> list[Mapping[str, np.ndarray]]:
    if not results:
        raise ValueError("plot_convergence needs at least one result.")
    for position, result in enumerate(results):
        if isinstance(result, list):
            raise TypeError("Pass the results one by one: plot_convergence(*results).")
        if getattr(result, "history", None) is None:
            raise ValueError(f"results[{position}] has no history. Solve with history=True.")
    return [result.history for result in results]


def _names(labels: Sequence[str] | None, count: int) -> list[str]:
    if labels is None:
        return [f"result {position}" for position in range(count)] if count > 1 else []
    names = [labels] if isinstance(labels, str) else list(labels)
    if len(names) != count:
        raise ValueError(f"labels has {len(names)} entries, but there are {count} results.")
    return names


def _draw(panel: Any, series: np.ndarray, restarts: np.ndarray) -> None:
    """Add two lines: the series, and its restarts."""
    # A zero takes the line off the bottom of the axis, but zeros alone give it no range.
    finite = np.isfinite(series)
    shown = np.where(finite & np.any(series[finite] > 0), series, np.nan)
    (line,) = panel.plot(shown, marker=".", markersize=3, linewidth=1.2)
    panel.plot(restarts, shown[restarts], color=line.get_color(), **_RESTART_MARK)
