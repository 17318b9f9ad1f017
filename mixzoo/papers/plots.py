"""What the reproductions' figures share."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mixzoo.report.style import FAINT, colour, prepare


def panels(figure: Figure, titles: Sequence[str], columns: int = 3) -> list[Axes]:
    columns = min(columns, len(titles))
    rows = -(-len(titles) // columns)
    axes = [prepare(figure.add_subplot(rows, columns, 1 + index)) for index in range(len(titles))]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize="medium")
    return axes


def panels_by_data(figure: Figure, frame: pd.DataFrame, columns: int) -> list[tuple[Axes, str, pd.DataFrame]]:
    """A panel for each data set, with its name and its rows of the frame."""
    names = list(frame["data"].unique())
    axes = panels(figure, names, columns)
    return [(ax, name, frame[frame["data"] == name]) for ax, name in zip(axes, names, strict=True)]


def curves(ax: Axes, trials: pd.DataFrame, across: str, up: str, by: str, spread: str = "std") -> None:
    """For each value of ``by``, the mean over trials in a band of one ``spread`` either side."""
    for index, (name, own) in enumerate(trials.groupby(by, sort=False)):
        mean, band = (own.groupby(across)[up].agg(how).fillna(0) for how in ("mean", spread))
        ax.plot(mean.index, mean, color=colour(index), label=name, marker="o", markersize=3)
        ax.fill_between(mean.index, mean - band, mean + band, color=colour(index), alpha=0.15, linewidth=0)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.grid(axis="y", color=FAINT)
    ax.set(xlabel=across, ylabel=up)


def legend_below(figure: Figure, columns: int = 4) -> None:
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False
    )
