"""A whole default LPD fit on the leukemia set, beside an earlier release. It needs git and MIXZOO_DATA.

python -m benchmarks.released [COMMIT]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import HEADER, report

RELEASE, SEEDS = sys.argv[1] if sys.argv[1:] else "ecd5196", range(10)
# Fits one seed for each line that it reads.
WORKER = """
import json, sys, time, warnings
from mixzoo import LPD
from mixzoo.io import load_dataset
from mixzoo.metrics import balanced_rand_index
warnings.simplefilter("ignore")
table = load_dataset("leukemia_yeoh")
X = table.features.to_numpy()
LPD(2).fit(X[:20, :20])
for seed in sys.stdin:
    began = time.perf_counter()
    found = LPD(6, random_state=int(seed)).fit(X).labels_
    print(json.dumps([time.perf_counter() - began, balanced_rand_index(table.labels, found)]), flush=True)
"""


def start(folder: Path) -> subprocess.Popen:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, text=True, bufsize=1, **pipes)


def fit(worker: subprocess.Popen, seed: int) -> list[float]:
    print(seed, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


if __name__ == "__main__":
    clone = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "mixzoo"], cwd=clone, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        with start(clone) as ours, start(Path(folder)) as theirs:
            for worker in (ours, theirs):
                fit(worker, 0)
            seconds, scores = np.array([[fit(ours, seed), fit(theirs, seed)] for seed in SEEDS]).T
    note = f"balanced Rand index {scores[0].mean():.3f} against {scores[1].mean():.3f}"
    print(HEADER)
    report("a whole default LPD fit, leukemia, K=6", seconds[0].mean(), RELEASE, seconds[1].mean(), note)
