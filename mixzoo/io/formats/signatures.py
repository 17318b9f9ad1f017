"""What a file is, from its first bytes, and what to do with one that mixzoo does not read."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

_OPENING = 2**16
_COMPRESSIONS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY&SY": ("bzip2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)

_BINARY = {
    rb"PAR1.*\x00": "Parquet",
    rb"\x93NUMPY": "NumPy",
    rb"PK\x03\x04": "zip",
    rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": "xls",
    rb"\x89HDF\r\n": "HDF5",
    rb"\$FL[23]@": "SPSS",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": "Stata",
}
_TEXT = {
    rb"(?i)%%MatrixMarket": "Matrix Market",
    rb"(?i)(?:%[^\n]*+\n|\s)*+@relation\b": "ARFF",
    rb"!Series_\w+\t": "GEO",
    rb"#1\.[23]\s*\n\d+\s+\d+": "GCT",
    rb"\d+[ \t]+\d+[ \t]+1\s*\n#|#numeric\s*\n#": "CLS",
}

_SAVE_AS = "Open it in its program, and save the table as CSV or xlsx."
_UNPACK = "Unpack it, and name the table or the folder that was in it."


def _pandas(reader: str) -> str:
    return f"In Python, convert it with pandas.{reader}(FILE).to_csv('table.csv')."


# What each format is called, and one step that leads to a file that mixzoo reads.
_FOREIGN = {
    rb"RD[XAB][23]\n": (
        "an R workspace",
        "In R, convert it with write.csv(get(load(FILE)[1]), 'table.csv').",
    ),
    rb"X\n\x00\x00\x00[\x02\x03]": (
        "an R object (RDS)",
        "In R, convert it with write.csv(readRDS(FILE), 'table.csv').",
    ),
    rb"MATLAB \d\.\d MAT-file": (
        "a MATLAB file",
        "In MATLAB, load it and save the matrix with writematrix(X, 'table.csv').",
    ),
    rb"\x80[\x02-\x05][\x95c\]}(]": (
        "a Python pickle",
        "Opening one can run code. If you trust it, use Python: pandas.read_pickle(FILE).to_csv('table.csv').",
    ),
    rb"ARROW1\x00|FEA1": ("a Feather file", _pandas("read_feather")),
    rb"ORC\x11": ("an ORC file", _pandas("read_orc")),
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS data set", _pandas("read_sas")),
    rb"SQLite format 3\x00": (
        "an SQLite database",
        "Export a table with: sqlite3 -header -csv FILE 'select * from TABLE' > table.csv",
    ),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard file", "Unpack it with unzstd FILE."),
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|.{257}ustar[ \x00]": ("an archive", _UNPACK),
    rb"%PDF-\d": ("a PDF document", "Copy its table into a spreadsheet, and save that as CSV or xlsx."),
    rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*": (
        "an image",
        "Name a table of measurements, with one row a sample.",
    ),
    rb"FCS[23]\.\d {4}": (
        "a flow cytometry file (FCS)",
        "In R, convert it with write.csv(flowCore::exprs(flowCore::read.FCS(FILE)), 'table.csv').",
    ),
    rb"BAM\x01|CRAM[\x02\x03]|@HD\tVN:": (
        "a file of aligned reads",
        "Count them with featureCounts, and name its table.",
    ),
    rb"@[^\n]+\n[ACGTN]+\r?\n\+|>[^\n]+\n[ACGTUN]{20}": (
        "a file of sequences",
        "Count the reads for each gene, and name that table.",
    ),
    rb"##fileformat=VCF": (
        "a file of variants (VCF)",
        "Make a table of genotypes with: plink2 --vcf FILE --export A",
    ),
    rb"\^(DATABASE|SERIES|PLATFORM|DATASET) = ": (
        "a GEO SOFT file",
        "Download the study's series matrix from the same page of GEO, and name that.",
    ),
    rb"(?i)\s*<(!doctype html|html|table)": (
        "a web page",
        "If it shows the table, open it in a spreadsheet program and save it as CSV. If not, fetch the data again.",
    ),
    rb"\s*<\?xml": ("an XML file", _pandas("read_xml")),
    rb'\{\s*"[^"\n]*"\s*:[^\n]*\}\r?\n\{': (
        "a JSON Lines file",
        "In Python, convert it with pandas.read_json(FILE, lines=True).to_csv('table.csv').",
    ),
    rb'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])': ("a JSON file", _pandas("read_json")),
    rb"version https://git-lfs": (
        "a Git LFS pointer",
        "Fetch the file that it stands for with git lfs pull.",
    ),
    rb"(?:[-+\d.]++(?: \d++:[-+\d.eE]++)++ *+\r?\n){2}": (
        "a LIBSVM file",
        "In Python, convert it with scipy.sparse.save_npz('table.npz', sklearn.datasets.load_svmlight_file(FILE)[0]).",
    ),
}


def foreign(what: str, step: str) -> ValueError:
    return ValueError(f"This is {what}, which mixzoo does not read. {step}")


def compression_of(start: bytes) -> tuple[str, Callable[..., Any]] | None:
    """The name of the compression, and the function that opens it."""
    return _first_match(_COMPRESSIONS, start)


def format_by_content(path: Path) -> str | None:
    """The format that the content shows, or None if it shows none. One that is not read raises ValueError."""
    with path.open("rb") as file:
        start = file.read(_OPENING)
    if compression := compression_of(start):
        name, opener = compression
        try:
            with opener(path) as file:
                start = file.read(_OPENING)
        except DAMAGE:
            return None  # The reader of text says so.
        if inner := _first_match(_BINARY, start):
            raise ValueError(
                f"This is a {inner} file that is compressed with {name}. Unpack it: {name} -d FILE"
            )
    if kind := _first_match(_BINARY, start):
        return _inside_zip(path) if kind == "zip" else _inside_hdf5(path) if kind == "HDF5" else kind
    start = start.removeprefix(b"\xef\xbb\xbf")
    if known := _first_match(_FOREIGN, start):
        raise foreign(*known)
    return _first_match(_TEXT, start)


def _first_match(patterns: dict[bytes, Any], start: bytes) -> Any:
    return next((value for pattern, value in patterns.items() if re.match(pattern, start, re.DOTALL)), None)


def _inside_zip(path: Path) -> str | None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        return None
    if "xl/workbook.xml" in names:
        return "xlsx"
    if all(name.endswith(".npy") for name in names):
        return "NumPy"
    if path.suffix == ".mixzoo":
        raise ValueError("This is a saved model, not a table. To use it, run: mixzoo predict MODEL DATA")
    programs = {
        "xl/workbook.bin": "a binary Excel workbook (xlsb)",
        "content.xml": "an OpenDocument file",
        "Index/Document.iwa": "an Apple Numbers file",
        "word/document.xml": "a Word document",
    }
    for member, what in programs.items():
        if member in names:
            raise foreign(what, _SAVE_AS)
    raise foreign("a zip archive", _UNPACK)


def _inside_hdf5(path: Path) -> str | None:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            keys = set(file)
            groups = [item for item in file.values() if isinstance(item, h5py.Group)]
            if any({"barcodes", "indptr"} <= set(group) for group in groups):
                return "10x HDF5"
            is_pandas = any("pandas_type" in group.attrs for group in groups)
    except OSError:
        return None
    if "mod" in keys:
        raise foreign(
            "a MuData file", "In Python, convert it with mudata.read(FILE)['rna'].write_h5ad('rna.h5ad')."
        )
    if {"obs", "var"} <= keys:
        return "h5ad"
    if {"row_attrs", "col_attrs"} <= keys:
        raise foreign(
            "a loom file", "In Python, convert it with anndata.io.read_loom(FILE).write_h5ad('table.h5ad')."
        )
    if "assays" in keys:
        raise foreign("an h5Seurat file", "In R, convert it with SeuratDisk::Convert(FILE, dest = 'h5ad').")
    if is_pandas:
        raise foreign("a pandas HDF5 store", _pandas("read_hdf"))
    raise foreign(
        f"an HDF5 file with the entries {sorted(keys)[:6]}",
        "In Python, convert one with numpy.save('table.npy', h5py.File(FILE)[ENTRY]).",
    )
