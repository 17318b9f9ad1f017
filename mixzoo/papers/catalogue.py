"""`reproduce`, and the papers that it knows."""

from collections.abc import Iterable

from mixzoo.estimators.inputs.validation import check_choice, check_count
from mixzoo.io.parsing.messages import count
from mixzoo.papers import echraibi, guerra, li_ying_campbell, ying
from mixzoo.papers.results import Reproduction
from mixzoo.papers.study import Paper, Study
from mixzoo.runtime.progress import show_progress

CATALOGUE: dict[str, Paper] = {
    "li-ying-campbell": li_ying_campbell.PAPER,
    "ying": ying.PAPER,
    "echraibi": echraibi.PAPER,
    "guerra": guerra.PAPER,
}
PAPERS = tuple(CATALOGUE)
QUICK_TRIALS = 2


def look_up(name: str) -> Paper:
    check_choice("The paper", name, PAPERS)
    return CATALOGUE[name]


def reproduce(
    name: str,
    *,
    full: bool = False,
    trials: int | None = None,
    data: Iterable[str] | None = None,
    n_jobs: int | None = -1,
    progress: bool = True,
) -> Reproduction:
    """Run a paper's experiments, and set the results beside the published ones.

    Trial t has seed t, so a shorter run is the beginning of a longer one.

    Parameters
    ----------
    name : {"li-ying-campbell", "ying", "echraibi", "guerra"}
        The paper.
    full : bool, default=False
        Run as many trials as the paper did, in place of two on the main cases.
    trials : int, optional
        Run this many, on every case.
    data : iterable of str, optional
        Only these of the paper's data sets. A set that is not at hand is skipped, with a note on how to get it.
    n_jobs : int, default=-1
        Trials that run at once, through joblib.
    progress : bool, default=True
        Show progress on standard error.
    """
    paper = look_up(name)
    if trials is not None:
        check_count("trials", trials)
        if full:
            raise ValueError("full and trials both set the number of trials. Give one of them.")
    chosen = paper.data if data is None else [data] if isinstance(data, str) else list(data)
    for each in chosen or [""]:
        check_choice(f"A data set of {name}", each, paper.data)
    study = Study(None if full else trials or QUICK_TRIALS, not (full or trials), chosen, n_jobs)
    with show_progress(progress):
        findings = [finding for experiment in paper.experiments for finding in experiment(study)]
    if not findings:
        raise ValueError(" ".join(["Nothing could be run.", *study.notes]))
    effort = "the full number of trials" if full else count(trials or QUICK_TRIALS, "trial")
    return Reproduction(f"{paper.title}, with {effort}", findings, study.records(), study.notes)
