"""Running an experiment's trials: how many, on which data, and what they recorded."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import delayed

from mixzoo.io import DatasetUnavailableError, load_dataset
from mixzoo.papers.results import Finding
from mixzoo.runtime.jobs import in_parallel
from mixzoo.runtime.progress import counted, task

Record = dict[str, Any]


class Data(NamedTuple):
    name: str
    X: np.ndarray
    truth: np.ndarray  # (rows,): the class, counted from 0
    classes: np.ndarray

    @classmethod
    def load(cls, name: str) -> "Data":
        table = load_dataset(name)
        classes, truth = np.unique(np.asarray(table.labels), return_inverse=True)
        return cls(name, table.features.to_numpy(dtype=float), truth, classes)

    def take(self, rows: np.ndarray) -> "Data":
        return self._replace(X=self.X[rows], truth=self.truth[rows])


@dataclass
class Study:
    n_trials: int | None  # None for as many as the paper ran
    quick: bool  # whether a long experiment keeps to its main cases
    chosen: Sequence[str]
    n_jobs: int | None
    notes: list[str] = field(default_factory=list)
    _loaded: dict[str, Data | None] = field(default_factory=dict)
    _frames: list[pd.DataFrame] = field(default_factory=list)

    def seeds(self, in_paper: int) -> range:
        return range(self.n_trials or in_paper)

    def load(self, names: Iterable[str]) -> list[Data]:
        """Those of the sets that were asked for and are at hand."""
        names = [name for name in names if name in self.chosen]
        for name in names:
            if name not in self._loaded:
                try:
                    self._loaded[name] = Data.load(name)
                except DatasetUnavailableError as error:
                    self._loaded[name] = None
                    self.notes.append(f"Skipped. {error}")
        return [data for name in names if (data := self._loaded[name])]

    def run(
        self, experiment: str, trial: Callable[..., Iterable[Record]], cases: Iterable[tuple]
    ) -> pd.DataFrame:
        """Call ``trial`` with each case's arguments. Every trial counts, and its warnings become notes."""
        cases = list(cases)
        with task(experiment, len(cases)) as report:
            jobs = (delayed(_recording)(trial, case) for case in cases)
            results = list(counted(in_parallel(jobs, self.n_jobs), report))
        for message, times in Counter(message for _, messages in results for message in messages).items():
            self.notes.append(f"{experiment}, in {times} of its fits: {message}")
        frame = pd.DataFrame([record for records, _ in results for record in records])
        self._frames.append(pd.concat([pd.Series(experiment, frame.index, name="experiment"), frame], axis=1))
        return frame

    def records(self) -> pd.DataFrame:
        return pd.concat(self._frames, ignore_index=True)


def allow_alpha_at_limit() -> None:
    """The papers on LPD take alpha from the bound, so its limit is part of their protocol."""
    warnings.filterwarnings("ignore", "alpha ended at")


def _recording(trial: Callable[..., Iterable[Record]], case: tuple) -> tuple[list[Record], list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        allow_alpha_at_limit()
        records = list(trial(*case))
    return records, [str(each.message) for each in caught]


class Paper(NamedTuple):
    title: str
    data: tuple[str, ...]
    experiments: tuple[Callable[[Study], Iterable[Finding]], ...]
    plots: tuple[str, ...]  # the names of all that its experiments can draw
