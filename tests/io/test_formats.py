"""Each file format gives back what was stored in it."""

import gzip
import subprocess
import sys
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from mixzoo.io import InputWarning, match_features, read_table

pytestmark = pytest.mark.filterwarnings("error::mixzoo.io.InputWarning")

VALUES = np.random.default_rng(0).normal(size=(12, 3))
GENES = ["TP53", "ID1", "MYC"]
IDS = [f"S{number}" for number in range(12)]
LABELS = ["a", "b", None] * 4
FRAME = pd.DataFrame(VALUES, index=IDS, columns=GENES)


def assert_stored(table):
    pd.testing.assert_frame_equal(table.features, FRAME.reset_index(drop=True), check_exact=True)
    assert table.ids.tolist() == IDS
    assert table.labels.tolist() == LABELS


def test_a_wide_csv_keeps_every_digit(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(8, 3000))).add_prefix("gene_")
    frame.to_csv(tmp_path / "wide.csv.gz")
    pd.testing.assert_frame_equal(read_table(tmp_path / "wide.csv.gz").features, frame, check_exact=True)


def test_what_numpy_saves_as_text(tmp_path):
    path = tmp_path / "data.txt"
    np.savetxt(path, np.column_stack([VALUES, [0, 1, -1] * 4]), header="a b c kind")
    table = read_table(path, labels="kind")
    np.testing.assert_array_equal(table.features, VALUES)
    assert table.labels.tolist() == [0, 1, None] * 4


def test_parquet_file(tmp_path):
    pytest.importorskip("pyarrow")
    FRAME.assign(kind=LABELS).to_parquet(tmp_path / "data.parquet")
    assert_stored(read_table(tmp_path / "data.parquet", labels="kind"))


def test_parquet_folder_keeps_the_order_of_its_parts(tmp_path):
    pytest.importorskip("pyarrow")
    frame = FRAME.assign(kind=pd.array(LABELS, dtype="string"))
    for part in range(12):
        frame.iloc[[part]].to_parquet(tmp_path / f"part.{part}.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert_stored(read_table(tmp_path, labels="kind"))


def test_parquet_types(tmp_path):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(
        {
            "id": [2**60 + 1, 2**60 + 3, 7],
            "visits": pd.array([4, None, 1], dtype="Int64"),
            "stage": pd.Categorical([3, 1, None]),
            "smoker": [True, False, True],
            "seen": pd.to_datetime(["2024-01-05", "2024-01-05", None]),
        }
    )
    frame.to_parquet(tmp_path / "data.parquet")
    table = read_table(tmp_path / "data.parquet")
    assert table.ids.tolist() == list(map(str, frame["id"]))
    np.testing.assert_array_equal(table.features["visits"], [4, np.nan, 1])
    assert table.categorical == ["stage", "smoker"]
    assert table.left_out["seen"] == "dates or times"


def test_npy(tmp_path):
    np.save(tmp_path / "data.npy", VALUES)
    table = read_table(tmp_path / "data.npy")
    assert list(table.features) == ["x0", "x1", "x2"]
    np.testing.assert_array_equal(table.features, VALUES)
    np.testing.assert_array_equal(read_table(tmp_path / "data.npy", transpose=True).features, VALUES.T)


def test_npy_of_records(tmp_path):
    records = np.rec.fromarrays([IDS, *VALUES.T, ["a", "b", ""] * 4], names=["id", *GENES, "kind"])
    np.save(tmp_path / "data.npy", records)
    assert_stored(read_table(tmp_path / "data.npy", labels="kind"))


def test_npz(tmp_path):
    path = tmp_path / "data.npz"
    np.savez(path, X=VALUES, y=["a", "b", ""] * 4, ids=IDS, feature_names=GENES, weight=VALUES[:, 0])
    assert_stored(read_table(path, labels="y"))
    np.savez(path, raw=VALUES + 1, scaled=VALUES)
    with pytest.raises(ValueError, match="--sheet"):
        read_table(path)
    np.testing.assert_array_equal(read_table(path, sheet="scaled").features, VALUES)


def test_sparse_npz(tmp_path):
    path = tmp_path / "data.npz"
    sparse.save_npz(path, sparse.csr_array(VALUES.clip(0)))
    np.testing.assert_array_equal(read_table(path).features, VALUES.clip(0))
    sparse.save_npz(path, sparse.coo_array((10**7, 10**5)))
    with pytest.raises(ValueError, match="GB"):
        read_table(path, sparse=False)
    sparse.save_npz(path, sparse.coo_array((10**7, 10**7)))
    with pytest.raises(ValueError, match="10,000,000 columns"):
        read_table(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}], dtype=object), "not a readable NumPy file"),
        (np.zeros((2, 2, 2)), "rows and columns"),
        (np.zeros((2, 2), dtype=complex), "complex"),
        (np.zeros((0, 2)), "empty"),
        (np.array([[0.5, 1.5], [0.5, np.inf]]), "row 2, column 'x1'"),
    ],
)
def test_unusable_arrays(tmp_path, array, message):
    np.save(tmp_path / "data.npy", array)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "data.npy")


@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix])
def test_h5ad(tmp_path, store):
    anndata = pytest.importorskip("anndata")
    path = tmp_path / "data.h5ad"
    notes = pd.DataFrame({"kind": pd.Categorical(LABELS), "depth": np.arange(12.0) ** 2}, index=IDS)
    genes = pd.DataFrame(index=GENES)
    anndata.AnnData(store(VALUES), notes, genes, layers={"doubled": store(2 * VALUES)}).write_h5ad(path)
    table = read_table(path, labels="kind")
    assert_stored(table)
    assert "annotation" in table.left_out["depth"]
    np.testing.assert_array_equal(read_table(path, sheet="doubled").features, 2 * VALUES)
    with pytest.raises(ValueError, match="'X', 'doubled'"):
        read_table(path, sheet="counts")


def gct_text(opening, notes=None):
    genes = FRAME.T if notes is None else pd.concat([notes, FRAME.T.astype(object)])
    genes.insert(0, "Description", "na")
    return opening + genes.to_csv(sep="\t", index_label="Name", lineterminator="\n")


@pytest.mark.parametrize("transpose", [False, True])
def test_gct_with_labels_from_a_second_file(tmp_path, transpose):
    (tmp_path / "data.gct.gz").write_bytes(gzip.compress(gct_text("#1.2\t\t\n3\t12\t\n").encode()))
    pd.DataFrame({"sample": IDS, "kind": LABELS}).to_csv(tmp_path / "labels.csv", index=False)
    assert_stored(
        read_table(tmp_path / "data.gct.gz", labels_file=tmp_path / "labels.csv", transpose=transpose)
    )


def test_gct_with_sample_annotations(tmp_path):
    notes = pd.DataFrame([LABELS, [40] * 12], index=["kind", "age"], columns=IDS)
    (tmp_path / "data.gct").write_text(gct_text("#1.3\n3\t12\t1\t2\n", notes))
    assert_stored(read_table(tmp_path / "data.gct", labels="kind"))


@pytest.mark.parametrize(
    ("opening", "message"),
    [("#1.2\n4\t12\n", "4 genes"), ("#1.2\n3\t11\n", "11 samples"), ("", "starts with")],
)
def test_gct_that_belies_its_opening(tmp_path, opening, message):
    (tmp_path / "data.gct").write_text(gct_text(opening))
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "data.gct")


def save_sheets(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook(write_only=True)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_choice_of_worksheet(tmp_path):
    first, second = [["a", "b"], [0.5, 1], [1.5, 7]], [["c", "d"], [0.5, 1], [1.5, 7]]
    path = save_sheets(tmp_path / "data.xlsx", notes=[["Measured in May"]], first=first)
    with pytest.warns(InputWarning, match="sheet 'first'"):
        assert list(read_table(path).features) == ["a", "b"]
    save_sheets(path, first=first, second=second)
    with pytest.raises(ValueError, match="Choose one with --sheet"):
        read_table(path)
    assert list(read_table(path, sheet="second").features) == ["c", "d"]
    assert list(read_table(path, sheet=2).features) == ["c", "d"]
    with pytest.raises(ValueError, match="no sheet 'third'"):
        read_table(path, sheet="third")


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=A3*2", "cell B3 has never been computed"), (date(2024, 5, 1), "row 3, column 'b'")],
)
def test_cells_of_a_workbook_that_hold_no_number(tmp_path, cell, message):
    path = save_sheets(tmp_path / "data.xlsx", data=[["a", "b"], [0.5, 1.5], [1.5, cell], [2.5, 0.5]])
    with pytest.raises(ValueError, match=message):
        read_table(path)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "npz", "h5ad", "dta", "sav", "arff"])
def test_a_file_that_is_not_what_its_name_says(tmp_path, suffix):
    (tmp_path / f"data.{suffix}").write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match=r"not a readable|not supported|'files' extra"):
        read_table(tmp_path / f"data.{suffix}")


@pytest.mark.parametrize(
    ("suffix", "module"),
    [
        ("xlsx", "openpyxl"),
        ("parquet", "pyarrow.parquet"),
        ("sav", "pyreadstat"),
        ("arff", "arff"),
        ("h5ad", "anndata"),
    ],
)
def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch, suffix, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"data.{suffix}").touch()
    with pytest.raises(ImportError, match=r"'files' extra"):
        read_table(tmp_path / f"data.{suffix}")


def test_importing_loads_nothing_heavy():
    heavy = {"torch", "sklearn", "anndata", "openpyxl"}
    code = f"import sys, mixzoo.io; print(sorted({heavy} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_features_are_matched_by_name(tmp_path):
    FRAME.assign(extra=0.5).rename(columns={"MYC": "Myc"}).iloc[:, ::-1].to_csv(tmp_path / "new.csv")
    for table in (
        match_features(read_table(tmp_path / "new.csv"), GENES),
        read_table(tmp_path / "new.csv", features=GENES),
    ):
        pd.testing.assert_frame_equal(table.features, FRAME.reset_index(drop=True))
        assert table.left_out["extra"] == "not a feature of the model"
        assert table.ids.tolist() == IDS


def test_missing_features_are_named(tmp_path):
    FRAME.to_csv(tmp_path / "new.csv")
    with pytest.raises(ValueError, match="lacks 2 of the model's 3 features: 'KRAS', 'EGFR'"):
        read_table(tmp_path / "new.csv", features=["KRAS", "MYC", "EGFR"])
    with pytest.raises(ValueError, match="--transpose"):
        read_table(tmp_path / "new.csv", features=IDS)


def test_nothing_is_guessed_about_the_features_of_a_model(tmp_path):
    path = tmp_path / "new.csv"
    path.write_text("tissue,number,dose,stage,note\nlung,7,,4,n.d.\n")
    names = ["dose", "number", "tissue", "stage"]
    table = read_table(path, features=names, categorical=["tissue", "stage"])
    with pytest.warns(InputWarning, match="not seen '4' in column 'stage'"):
        features = match_features(table, names, {"tissue": ["liver", "lung"], "stage": [1, 2]}).features
    np.testing.assert_array_equal(features[["dose", "number"]], [[np.nan, 7]])
    assert [features[name].cat.codes[0] for name in names[2:]] == [1, -1]
