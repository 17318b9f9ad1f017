"""The GCT format of GenePattern, versions 1.2 and 1.3, which always has its genes in rows."""

import re
from pathlib import Path

import numpy as np

from mixzoo.io.formats.delimited import read_lines, split_at_tabs
from mixzoo.io.parsing.cells import as_text, is_blank
from mixzoo.io.parsing.grid import Column, Grid, Role
from mixzoo.io.parsing.rows import Row

# What version 1.3 writes for an annotation that is not known.
_NULL = ("-666", "-666.0")


def read_gct(path: Path, encoding: str | None) -> Grid:
    """Return one row a sample. The sample annotations of version 1.3 can serve as labels or IDs."""
    lines = read_lines(path, encoding)
    opening = re.fullmatch(r"(#1\.2(\s+\d+){2}|#1\.3(\s+\d+){4})\s*", "".join(lines[:2]))
    if opening is None:
        raise ValueError("A GCT file starts with a line '#1.2' or '#1.3' and then a line with its size.")
    sizes = [int(size) for size in lines[1].split()]
    n_genes, n_samples, n_gene_notes, n_sample_notes = sizes if len(sizes) == 4 else (*sizes, 1, 0)

    rows = [Row(number, split_at_tabs(line)) for number, line in enumerate(lines[2:], start=3)]
    rows = [row for row in rows if not row.is_blank]
    if len(rows) != 1 + n_sample_notes + n_genes:
        found = max(len(rows) - 1 - n_sample_notes, 0)
        raise ValueError(f"Line 2 announces {n_genes} genes, but the file has {found}.")
    first, end = 1 + n_gene_notes, 1 + n_gene_notes + n_samples
    for row in rows:
        if len(row.cells) < end or not all(map(is_blank, row.cells[end:])):
            raise ValueError(
                f"Line 2 announces {n_samples} samples, but row {row.number} has {len(row.cells) - first}."
            )

    roles = [Role.ROW_NAMES, *[Role.ANNOTATION] * n_sample_notes, *[Role.UNSTATED] * n_genes]
    columns = [
        Column(as_text(row.cells[0]), np.array(row.cells[first:end], dtype=object), role)
        for row, role in zip(rows, roles, strict=True)
    ]
    for column in columns[1 : 1 + n_sample_notes]:
        column.cells[[text in _NULL for text in column.texts()]] = ""
    left_out = {as_text(name): "describes the features" for name in rows[0].cells[1:first]}
    return Grid(columns, columns[0].texts(), transposed=True, left_out=left_out)
