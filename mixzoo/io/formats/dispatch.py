"""Which reader a file gets."""

from pathlib import Path

from mixzoo.io.formats import parquet
from mixzoo.io.formats.arff import read_arff
from mixzoo.io.formats.delimited import read_lines, split_lines
from mixzoo.io.formats.gct import read_gct
from mixzoo.io.formats.geo import read_series_matrix
from mixzoo.io.formats.h5ad import read_anndata
from mixzoo.io.formats.long_text import read_long_text
from mixzoo.io.formats.npz import read_numpy
from mixzoo.io.formats.signatures import foreign, format_by_content
from mixzoo.io.formats.statistical import read_statistical
from mixzoo.io.formats.tenx import matrices_in, read_matrix_market, read_tenx_folder, read_tenx_hdf5
from mixzoo.io.formats.workbook import read_worksheet
from mixzoo.io.formats.xls import read_xls
from mixzoo.io.parsing.body import grid_from_rows
from mixzoo.io.parsing.grid import Grid
from mixzoo.io.parsing.options import Layout

# For a file whose content shows no format, which its reader then reports as damaged. Many a .xls file is text.
_SUFFIXES = {
    "xlsx": (".xlsx", ".xlsm"),
    "Parquet": parquet.SUFFIXES,
    "NumPy": (".npy", ".npz"),
    "h5ad": (".h5ad",),
    "GCT": (".gct", ".gct.gz"),
    "ARFF": (".arff", ".arff.gz"),
    "Stata": (".dta",),
    "SPSS": (".sav", ".zsav"),
}
_ROW_FLAGS = {"--header", "--skip-rows", "--drop-rows"}
_FLAGS = {
    "text": {"--encoding", "--delimiter", *_ROW_FLAGS},
    **{kind: {"--sheet", *_ROW_FLAGS} for kind in ("xlsx", "xls")},
    **{kind: {"--sheet"} for kind in ("NumPy", "h5ad", "10x", "10x HDF5", "Matrix Market")},
    **{kind: {"--encoding"} for kind in ("GCT", "GEO", "ARFF")},
}


def format_of(path: Path, layout: Layout) -> str:
    """Go by the content, and by the name only where the content shows nothing."""
    if path.is_dir():
        if any((path / name).exists() for name in (".zgroup", "zarr.json")):
            raise foreign(
                "a Zarr store",
                "In Python, convert it with anndata.read_zarr(FOLDER).write_h5ad('table.h5ad').",
            )
        return "10x" if matrices_in(path) else "Parquet"
    name = path.name.lower()
    by_name = next((kind for kind, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), "text")
    # A pipe can be read only once.
    kind = (format_by_content(path) if path.is_file() else None) or by_name
    if layout.places_rows and (
        kind in ("GEO", "ARFF", "Matrix Market", "CLS") or (kind, by_name) == ("GCT", "text")
    ):
        return "text"
    return kind


def refuse_idle_options(kind: str, layout: Layout) -> None:
    """An option that does nothing would let its user believe that it had."""
    given = {
        "--sheet": layout.sheet is not None,
        "--encoding": layout.encoding is not None,
        "--delimiter": layout.delimiter is not None,
        "--header": layout.header is not None,
        "--skip-rows": layout.skip_rows > 0,
        "--drop-rows": len(layout.drop_rows) > 0,
    }
    for flag, is_given in given.items():
        if is_given and flag not in _FLAGS.get(kind, ()):
            raise ValueError(f"{flag} does not apply to {kind} data.")


def read_grid(path: Path, layout: Layout) -> Grid:
    """Read a file's cells."""
    match kind := format_of(path, layout):
        case "Parquet":
            return parquet.ParquetTable.open(path).grid()
        case "NumPy":
            return read_numpy(path, layout)
        case "h5ad":
            return read_anndata(path, layout)
        case "10x":
            return read_tenx_folder(path, layout)
        case "10x HDF5":
            return read_tenx_hdf5(path, layout)
        case "Matrix Market":
            return read_matrix_market(path, layout)
        case "GCT":
            return read_gct(path, layout.encoding)
        case "GEO":
            return read_series_matrix(path, layout)
        case "ARFF":
            return read_arff(path, layout.encoding)
        case "Stata" | "SPSS":
            return read_statistical(path, kind)
        case "CLS":
            raise ValueError(
                "This is a CLS file, which holds only labels. Pass it as --labels-file, beside the data."
            )
        case "xlsx" | "xls":
            read = read_worksheet if kind == "xlsx" else read_xls
            return grid_from_rows(read(path, layout.sheet, layout.skip_rows), layout)
    if (grid := read_long_text(path, layout)) is not None:
        return grid
    rows, delimiter = split_lines(read_lines(path, layout.encoding), layout.delimiter, layout.skip_rows)
    grid = grid_from_rows(rows, layout)
    grid.expect_decimal_comma = delimiter == ";"
    return grid
