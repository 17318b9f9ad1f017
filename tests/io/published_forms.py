"""One table of counts, 24 samples by 12 genes, written as each program would write it."""

import gzip

import anndata
import h5py
import numpy as np
import pandas as pd
import pyreadstat
import xlwt
from scipy import sparse
from scipy.io import mmwrite

_rng = np.random.default_rng(0)
GROUP = np.arange(24) % 2
COUNTS = _rng.poisson(_rng.gamma(2, 20, (2, 12))[GROUP]) * (_rng.random((24, 12)) > 0.1)
SAMPLES, GENES = [f"S{row}" for row in range(24)], [f"g{column}" for column in range(12)]
KINDS = [["basal", "luminal"][group] for group in GROUP]
FRAME = pd.DataFrame(COUNTS, pd.Index(SAMPLES, name="sample"), GENES)
FLAT = FRAME.reset_index()


def tabbed(*rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def csv(folder):
    FRAME.to_csv(path := folder / "t.csv")
    return path


def xz(folder):
    FRAME.to_csv(path := folder / "t.csv.xz")
    return path


def xlsx(folder):
    FRAME.to_excel(path := folder / "t.xlsx")
    return path


def xls(folder):
    book = xlwt.Workbook()
    sheet = book.add_sheet("counts")
    for row, cells in enumerate([list(FLAT), *FLAT.to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(path := folder / "t.xls")
    return path


def parquet(folder):
    FRAME.to_parquet(path := folder / "t.parquet")
    return path


def parquet_parts(folder):
    (path := folder / "parts").mkdir()
    for number, rows in {1: slice(10), 2: slice(0), 10: slice(10, None)}.items():
        FRAME.iloc[rows].to_parquet(path / f"part-{number}.parquet")
    return path


def npz(folder):
    np.savez(path := folder / "t.npz", X=COUNTS, feature_names=GENES, ids=SAMPLES)
    return path


def h5ad(folder):
    stored = anndata.AnnData(sparse.csr_matrix(COUNTS), pd.DataFrame({"kind": KINDS}, SAMPLES), FRAME.T[[]])
    stored.write_h5ad(path := folder / "t.h5ad")
    return path


def gct(folder):
    rows = ([gene, "na", *FRAME[gene]] for gene in GENES)
    (path := folder / "t.gct").write_text(
        tabbed(["#1.2"], [12, 24], ["Name", "Description", *SAMPLES], *rows)
    )
    return path


def geo(folder):
    def quoted(cells):
        return [f'"{cell}"' for cell in cells]

    text = tabbed(
        ["!Series_title", '"Invented"'],
        [],
        ["!Sample_geo_accession", *quoted(SAMPLES)],
        ["!Sample_source_name_ch1", *quoted(KINDS)],
        ["!Sample_channel_count", *quoted([1] * 24)],
        ["!series_matrix_table_begin"],
        quoted(["ID_REF", *SAMPLES]),
        *([f'"{gene}"', *FRAME[gene]] for gene in GENES),
        ["!series_matrix_table_end"],
    )
    (path := folder / "GSE1_series_matrix.txt.gz").write_bytes(gzip.compress(text.encode()))
    return path


def feature_counts(folder):
    rows = (
        [gene, "chr1", 50 * n, 53 * n + 9, "+-"[n % 2], 3 * n + 9, *FRAME[gene]]
        for n, gene in enumerate(GENES)
    )
    header = ["Geneid", "Chr", "Start", "End", "Strand", "Length", *SAMPLES]
    (path := folder / "counts.txt").write_text(tabbed(["# Program:featureCounts v2.0"], header, *rows))
    return path


def tenx_old(folder):
    (path := folder / "filtered" / "hg19").mkdir(parents=True)
    mmwrite(path / "matrix.mtx", sparse.coo_array(COUNTS.T))
    (path / "barcodes.tsv").write_text(tabbed(*zip(SAMPLES)))
    (path / "genes.tsv").write_text(tabbed(*([f"ENS{gene}", gene] for gene in GENES)))
    return path.parent


def tenx_new(folder):
    (path := folder / "filtered").mkdir()
    with gzip.open(path / "matrix.mtx.gz", "wb") as file:
        mmwrite(file, sparse.coo_array(np.vstack([COUNTS.T, np.arange(24)])))
    features = [
        *([f"ENS{gene}", gene, "Gene Expression"] for gene in GENES),
        ["CD3", "CD3", "Antibody Capture"],
    ]
    for name, rows in {"barcodes": zip(SAMPLES), "features": features}.items():
        (path / f"{name}.tsv.gz").write_bytes(gzip.compress(tabbed(*rows).encode()))
    return path


def _tenx_hdf5(path, group_name, names):
    matrix = sparse.csc_array(COUNTS.T)
    with h5py.File(path, "w") as file:
        group = file.create_group(group_name)
        for name in ("data", "indices", "indptr", "shape"):
            group[name] = getattr(matrix, name)
        for name, texts in (names | {"barcodes": SAMPLES}).items():
            group[name] = np.array(texts, dtype="S")
    return path


def tenx_hdf5_old(folder):
    return _tenx_hdf5(folder / "t.h5", "hg19", {"gene_names": GENES})


def tenx_hdf5_new(folder):
    names = {"features/name": GENES, "features/feature_type": ["Gene Expression"] * 12}
    return _tenx_hdf5(folder / "t.h5", "matrix", names)


def arff(folder):
    attributes = "".join(f"@attribute {gene} numeric\n" for gene in GENES)
    head = f"% invented\n@RELATION counts\n@attribute sample string\n{attributes}@data\n"
    (path := folder / "t.arff").write_text(head + FRAME.to_csv(header=False))
    return path


def stata(folder):
    FLAT.to_stata(path := folder / "t.dta", write_index=False)
    return path


def spss(folder):
    pyreadstat.write_sav(FLAT, str(path := folder / "t.sav"))
    return path


WRITERS = [
    *(csv, xz, xlsx, xls, parquet, parquet_parts, npz, h5ad, gct, geo, feature_counts),
    *(tenx_old, tenx_new, tenx_hdf5_old, tenx_hdf5_new, arff, stata, spss),
]
