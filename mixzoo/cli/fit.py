"""mixzoo fit"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Context

from mixzoo.cli.models import Modelling, Size
from mixzoo.cli.options import Data, Reading, grouped
from mixzoo.cli.output import Output, Writer
from mixzoo.cli.terminal import show_csv, tell

if TYPE_CHECKING:
    from mixzoo.io import Table

FILES = ("assignments.csv", "summary.json", "model.mixzoo", "report.html")


@grouped
def fit(
    context: Context, data: Data, *, output: Output, size: Size = None, modelling: Modelling, reading: Reading
) -> None:
    """Cluster a table of partly labelled rows.

    With --out, write assignments.csv, summary.json, model.mixzoo and report.html there. Without, print the
    assignments.
    """
    output.check(FILES, data, reading.labels_file)
    table = reading.read(data)
    modelling.check_columns(table)
    estimator = modelling.estimator(size)

    from mixzoo.inference.progress import show_progress
    from mixzoo.io.results import assignments, to_csv
    from mixzoo.report.pages import describe_clusters, fit_report

    with show_progress():
        estimator.fit(table.features, table.labels)
    tell(describe_clusters(estimator))
    if output.out is None:
        show_csv(to_csv(assignments(estimator, table)))
    else:
        report = fit_report(estimator, table, title=Path(data).name, warnings=context.obj)
        output.write(fit_writers(estimator, table, report, data, context.obj))


def fit_writers(
    estimator: Any, table: "Table", report: str, source: str, warnings: Sequence[str]
) -> dict[str, Writer]:
    from mixzoo.io.results import assignments, summarise, write_csv, write_json, write_text

    writers = (
        partial(write_csv, assignments(estimator, table)),
        partial(write_json, summarise(estimator, table, source=source, warnings=warnings)),
        estimator.save,
        partial(write_text, report),
    )
    return dict(zip(FILES, writers, strict=True))
