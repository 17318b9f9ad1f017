"""A whole default LPD fit on the leukemia set, beside the release of commit ecd5196. It needs git and MIXZOO_DATA.

python -m benchmarks.released
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import HEADER, report

RELEASE, SEEDS = "ecd5196", range(10)
# Fits one seed for each line that it reads.
WORKER = """
import json, sys, time, warnings
from mixzoo import LPD
from mixzoo.io import load_dataset
warnings.simplefilter("ignore")
X = load_dataset("leukemia_yeoh").features.to_numpy()
LPD(2).fit(X[:20, :20])
for seed in sys.stdin:
    began = time.perf_counter()
    bound = LPD(6, random_state=int(seed)).fit(X).elbo_
    print(json.dumps([time.perf_counter() - began, bound]), flush=True)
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
            seconds, bounds = np.array([[fit(ours, seed), fit(theirs, seed)] for seed in SEEDS]).T
    gains = bounds[0] - bounds[1]
    note = f"the bound is {gains.mean():+,.0f} nats on average, and higher on {(gains > 0).sum()} of {len(SEEDS)} seeds"
    print(HEADER)
    report("a whole default LPD fit, leukemia, K=6", seconds[0].mean(), RELEASE, seconds[1].mean(), note)
