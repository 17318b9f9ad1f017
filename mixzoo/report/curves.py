"""Plots of objectives: over iterations, over moves, and over numbers of components."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from sklearn.utils.validation import check_is_fitted

from mixzoo.report.style import FAINT, MUTED, colour, prepare

if TYPE_CHECKING:
    from mixzoo.estimators.functions.selection import Selection

CRITERIA = {
    "bound": "Evidence lower bound",
    "bic": "-BIC / 2",
    "heldout": "Held-out log density of a row",
    "cells": "Log density of a row's held-out cells",
}
MOVE_MARKERS = {"start": "o", "ascend": "P", "grow": "D", "delete": "v", "merge": "s", "split": "^"}
# Of a longer search only some moves have their number of components written above them.
MOST_COUNTS_SHOWN = 30


def plot_convergence(estimator: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the objective after each iteration.

    Parameters
    ----------
    estimator : fitted estimator
        The fit to describe.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_is_fitted(estimator)
    history = estimator.objective_history_
    ax = prepare(ax, 3)
    marker = "o" if len(history) <= 40 else ""
    ax.plot(np.arange(1, len(history) + 1), history, color=colour(0), marker=marker, markersize=4)
    _label_curve(ax, "Iteration", "Objective")
    return ax


def plot_search(estimator: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the bound after each move that the search kept, with the number of components above it.

    Parameters
    ----------
    estimator : fitted BayesianMixture
        The fit to describe.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_is_fitted(estimator)
    steps = getattr(estimator, "search_history_", None)
    if steps is None or steps.empty:
        raise ValueError(f"This {type(estimator).__name__} made no moves. plot_convergence shows its ascent.")
    ax, gain = prepare(ax, 3), steps["bound"] - steps["bound"].iloc[0]
    ax.plot(gain, color=MUTED, linewidth=1, zorder=1)
    for index, (move, marker) in enumerate(MOVE_MARKERS.items()):
        if len(own := gain[steps["move"] == move]):
            ax.scatter(own.index, own, s=34, color=colour(index), marker=marker, label=move)
    for step in range(len(steps) - 1, -1, -(1 + len(steps) // MOST_COUNTS_SHOWN)):
        size = str(steps["n_components"][step])
        ax.annotate(size, (step, gain[step]), (0, 7), textcoords="offset points", ha="center", color=MUTED)
    ax.margins(y=0.18)
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    _label_curve(ax, "Move", "Gain in the bound (nats)")
    return ax


def plot_selection(selection: "Selection", *, ax: Axes | None = None) -> Axes:
    """Draw the score of each number of components with its spread, and ring the best.

    Parameters
    ----------
    selection : Selection
        The result of `mixzoo.select`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table, ax = selection.table.sort_index(), prepare(ax, 3.4)
    ax.errorbar(
        table.index, table["score"], table["spread"].fillna(0), color=colour(0), marker="o", ecolor=MUTED
    )
    best = selection.best, table["score"][selection.best]
    ax.scatter(*best, s=190, facecolors="none", edgecolors=colour(5), linewidths=1.6, zorder=3)
    ax.annotate("best", best, (0, 11), textcoords="offset points", ha="center", color=colour(5))
    ax.margins(y=0.15)
    _label_curve(ax, "Number of components", CRITERIA[selection.criterion])
    return ax


def _label_curve(ax: Axes, across: str, up: str) -> None:
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    ax.grid(axis="y", color=FAINT)
    ax.set(xlabel=across, ylabel=up)
