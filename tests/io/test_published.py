"""The files that programs and repositories publish, and the habits of their tables."""

import gzip
import pickle
import re

import anndata
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

from mixzoo.data.sparse import is_sparse_frame
from mixzoo.io import InputWarning, read_table
from tests.io import published_forms as forms
from tests.io.published_forms import COUNTS, FLAT, FRAME, GENES, KINDS, SAMPLES, tabbed

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.io.InputWarning")


@pytest.fixture
def written(tmp_path):
    def written(text, name="t.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


def assert_is_the_table(table):
    assert (list(table.features), table.ids.tolist()) == (GENES, SAMPLES)
    np.testing.assert_array_equal(table.features.to_numpy(float), COUNTS)


@pytest.mark.parametrize("write", forms.WRITERS)
def test_every_form_gives_the_same_table_whatever_its_name(write, tmp_path):
    path = write(tmp_path)
    assert_is_the_table(read_table(path))
    assert_is_the_table(read_table(path.rename(tmp_path / "download")))


@pytest.mark.parametrize("write", [forms.tenx_old, forms.tenx_new, forms.tenx_hdf5_new])
def test_10x_stays_sparse(write, tmp_path):
    assert is_sparse_frame(read_table(write(tmp_path)).features)


def test_10x_keeps_other_types_of_features_apart(tmp_path):
    folder = forms.tenx_new(tmp_path)
    assert "Antibody Capture" in read_table(folder).left_out["CD3"]
    assert list(read_table(folder, sheet="antibody capture").features["CD3"]) == list(range(24))
    assert_is_the_table(read_table(folder / "matrix.mtx.gz"))


def test_a_lone_matrix_market_file_is_a_matrix_and_not_triplets(tmp_path):
    mmwrite(tmp_path / "m.mtx", sparse.coo_array(COUNTS.T))
    with pytest.warns(InputWarning, match="12 rows were taken for the samples"):
        assert read_table(tmp_path / "m.mtx").features.shape == (12, 24)
    np.testing.assert_array_equal(
        read_table(tmp_path / "m.mtx", transpose=True).features.to_numpy(float), COUNTS
    )


def test_geo_sample_rows_serve_as_labels(tmp_path):
    table = read_table(forms.geo(tmp_path), labels="!Sample_source_name_ch1")
    assert_is_the_table(table)
    assert table.labels.tolist() == KINDS


def test_feature_counts_annotations_are_no_samples(tmp_path):
    assert_is_the_table(read_table(forms.feature_counts(tmp_path), transpose=True))


def test_gene_numbers_that_repeat_are_no_sample(written):
    numbers = [659275 + 911 * (gene % 11) for gene in range(12)]
    rows = ([number, *FRAME[gene]] for number, gene in zip(numbers, GENES, strict=True))
    table = read_table(written(tabbed(["GENES", *SAMPLES], *rows)), transpose=True)
    assert table.ids.tolist() == SAMPLES
    np.testing.assert_array_equal(table.features, COUNTS)


def test_gct_nulls_are_unlabelled_and_a_lone_quote_is_text(written):
    header = (
        ["#1.3"],
        [2, 4, 1, 1],
        ["id", "sym", "S1", "S2", "S3", "S4"],
        ["subtype", -666, "A", "B", -666, -666],
    )
    text = tabbed(*header, ["g1", '"5 prime', 1.5, 2.5, 3.1, 4.2], ["g2", "y", 1, 2, 3, 4])
    table = read_table(written(text, "t.gct"), labels="subtype")
    assert (table.labels.tolist(), table.features.shape) == (["A", "B", None, None], (4, 2))


@pytest.mark.parametrize("cells", ["0 1 " * 12, "basal luminal " * 12])
def test_cls_labels_go_by_position(cells, written, tmp_path):
    labels = written(f"24 2 1\n# basal luminal\n{cells}\n", "t.cls")
    assert read_table(forms.gct(tmp_path), labels_file=labels).labels.tolist() == KINDS
    with pytest.raises(ValueError, match="24"):
        read_table(forms.gct(tmp_path), labels_file=written("2 2 1\n# a b\n0 1\n", "short.cls"))


def test_arff_nominal_attributes_are_categories_or_labels(written):
    head = "@relation r\n@attribute a real\n@attribute grade {1,2}\n@attribute class {p,'q r'}\n@data\n"
    table = read_table(written(head + "1.5,1,p\n?,2,'q r'\n2.5,2,?\n", "t.arff"), labels="class")
    assert (table.labels.tolist(), table.categorical) == (["p", "q r", None], ["grade"])
    np.testing.assert_array_equal(table.features["a"], [1.5, np.nan, 2.5])


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_name_the_codes(write, tmp_path):
    frame = pd.DataFrame({"age": [31.5, 40, 99], "sex": [1, 2, 1], "arm": [0, 1, np.nan]})
    names = {"age": {99: "old"}, "sex": {1: "male", 2: "female"}, "arm": {0: "placebo", 1: "drug"}}
    write(frame, str(tmp_path / "t"), variable_value_labels=names)
    table = read_table(tmp_path / "t", labels="arm")
    assert table.labels.tolist() == ["placebo", "drug", None]
    assert table.features.to_dict("list") == {"age": [31.5, 40, 99], "sex": ["male", "female", "male"]}


def test_h5ad_raw_and_obsm(tmp_path):
    stored = anndata.AnnData(FRAME.astype(float))
    stored.raw = stored
    stored = stored[:, :3].copy()
    stored.obsm["X_pca"] = COUNTS[:, :2] / 7
    stored.write_h5ad(tmp_path / "t.h5ad")
    assert_is_the_table(read_table(tmp_path / "t.h5ad", sheet="raw"))
    np.testing.assert_array_equal(read_table(tmp_path / "t.h5ad", sheet="X_pca").features, COUNTS[:, :2] / 7)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("Feather", FLAT.to_feather),
        ("JSON Lines", lambda path: FLAT.to_json(path, orient="records", lines=True)),
        ("JSON file", FLAT.to_json),
        ("pickle", lambda path: path.write_bytes(pickle.dumps(FLAT))),
        ("MATLAB", lambda path: savemat(path, {"X": COUNTS})),
        ("RDS", lambda path: path.write_bytes(gzip.compress(b"X\n\x00\x00\x00\x03\x00\x04"))),
        ("web page", lambda path: FLAT.to_html(path)),
    ],
)
def test_a_foreign_format_is_named_with_a_step_that_works(name, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(path := tmp_path / "t.csv")
    with pytest.raises(ValueError, match=name) as error:
        read_table(path)
    assert not re.search("--encoding|--drop-rows", str(error.value))
    if step := re.search(r"pandas\.read.*\)", str(error.value)):
        eval(step[0], {"pandas": pd, "FILE": path})
        assert_is_the_table(read_table("table.csv"))


def test_further_header_rows_are_no_respondents(written):
    answers = "".join(
        f"{7000 + 37 * row},{['Yes', 'No'][row % 2]},{['Yes', 'No'][row % 3 > 0]}\n" for row in range(30)
    )
    with pytest.warns(InputWarning, match="(?i)row 2"):
        table = read_table(written("RespondentID,Soup?,Tea?\n,Response,Response\n" + answers))
    assert (table.features.shape, set(table.features["Soup?"])) == ((30, 2), {"Yes", "No"})

    imports = ",".join(f'"{{""ImportId"":""{name}""}}"' for name in ("_recordId", "QID1", "QID2"))
    answers = "".join(f"R_{row},{row % 5},{row % 4}\n" for row in range(30))
    table = read_table(written(f"ResponseId,Q1,Q2\nResponse ID,The soup?,The tea?\n{imports}\n{answers}"))
    assert table.features.to_dict("list") == {
        "Q1": [r % 5 for r in range(30)],
        "Q2": [r % 4 for r in range(30)],
    }


def test_one_unit_is_read_and_two_are_left_out(written):
    cells = "".join(f"{30 + row}.5 mm,{row % 7}\n" for row in range(20))
    with pytest.warns(InputWarning, match="mm"):
        assert read_table(written("a,b\n" + cells)).features["a"].tolist() == [
            30.5 + row for row in range(20)
        ]
    with pytest.warns(InputWarning, match="not all in one unit"):
        assert list(read_table(written("a,b\n" + cells + "3.1 cm,2\n")).features) == ["b"]


def test_codes_are_categories_if_they_repeat_and_ids_if_they_do_not(written):
    lesions, tickets = (
        ["02208", "03111", "00400"] * 8,
        [f"A/{n}" if n % 4 == 0 else f"{3000 + n}" for n in range(24)],
    )
    table = read_table(written(FRAME.assign(lesion=lesions, ticket=tickets).to_csv(index=False)))
    assert (table.categorical, table.features["lesion"].tolist()) == (["lesion"], list(map(int, lesions)))
    assert table.ids.tolist() == tickets


def test_a_wild_line_at_the_edge_is_named(written):
    with pytest.warns(InputWarning, match="row 26 .*--drop-rows 26"):
        read_table(written(FRAME.to_csv() + "S24," + ",".join(["90000"] * 12) + "\n"))
    with pytest.warns(InputWarning, match="'other'"):
        read_table(written(FRAME.T.assign(other=np.arange(12) * 7.5 + 1e6).to_csv()), transpose=True)


def test_lists_and_ranges(tmp_path):
    table = read_table(forms.csv(tmp_path), drop_rows="2,4-24", drop="g0,g2:g10")
    assert (table.ids.tolist(), list(table.features)) == (["S1", "S23"], ["g1", "g11"])
