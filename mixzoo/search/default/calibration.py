"""Making a model as sure as it is right, by a temperature that is fitted to held-out labelled rows."""

from dataclasses import dataclass

import numpy as np

from mixzoo.inference.predictive import tempered
from mixzoo.search.constants import TEMPERATURE_PULL, TEMPERATURES


@dataclass(frozen=True)
class HeldOut:
    posterior: np.ndarray  # (rows, clusters): from fits that did not see the row's label
    labels: np.ndarray  # (rows,)

    @property
    def accuracy(self) -> float:
        return float((self.posterior.argmax(1) == self.labels).mean())

    def brier_score(self, temperature: float) -> float:
        """Summed over the rows. A wholly wrong row scores 2."""
        truth = np.eye(self.posterior.shape[1])[self.labels]
        return float(((tempered(self.posterior, temperature) - truth) ** 2).sum())

    def temperature(self) -> float:
        """That of the best Brier score, which unlike the log loss a few wrong labels cannot dominate."""
        return min(
            TEMPERATURES, key=lambda each: self.brier_score(each) + TEMPERATURE_PULL * np.log(each) ** 2
        )

    def calibrated_score(self) -> float:
        return self.brier_score(self.temperature())
