"""mixzoo compare"""

from typing import Annotated

from typer import Option

import mixzoo
from mixzoo.cli.models import Modelling
from mixzoo.cli.options import Data, Reading, grouped
from mixzoo.cli.terminal import show, show_table

DECIMALS = {
    "bound": 2,
    "bound_se": 2,
    "seconds": 2,
    "agreement": 3,
    "mean_error": 2,
    "spread_ratio": 2,
    "r_hat": 3,
    "ess": 0,
    "divergences": 0,
}


@grouped
def compare(
    data: Data,
    *,
    size: Annotated[int | None, Option("-k", "--components", min=1, help="The number of components.")] = None,
    modelling: Modelling,
    methods: Annotated[str, Option(help="Which to run, separated by commas.")] = "cavi,svi,svi_auto,nuts",
    svi_steps: Annotated[int | None, Option(help="Steps of each SVI run.")] = None,
    chains: Annotated[int | None, Option(help="NUTS chains.")] = None,
    warmup: Annotated[int | None, Option(help="Warm-up steps of each chain.")] = None,
    draws: Annotated[int | None, Option(help="Draws of each chain.")] = None,
    max_tree_depth: Annotated[int | None, Option(help="The deepest NUTS tree.")] = None,
    jobs: Annotated[
        int | None, Option(help="Chains that run at once. By default, one for each core.")
    ] = None,
    reading: Reading,
) -> None:
    """Hold the closed-form fit against SVI and NUTS on the same model."""
    table = reading.read(data)
    given = {
        "svi_steps": svi_steps,
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "max_tree_depth": max_tree_depth,
        "n_jobs": jobs,
    }
    result = mixzoo.compare(
        modelling.estimator(size),
        table.features,
        table.labels,
        [method.strip() for method in methods.split(",")],
        **{name: value for name, value in given.items() if value is not None},
    )
    show_table(result.table, DECIMALS)
    for note in result.notes:
        show(note)
