"""The reader of long text files against the general one, on plain files and on files with a fault far from the ends."""

import warnings

import numpy as np
import pandas as pd
import pytest

from mixzoo.io import read_table
from mixzoo.io.formats import dispatch, long_text
from mixzoo.io.parsing.options import Layout

N_ROWS, MIDDLE = 4100, 2500


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "sample": [f"S{row}" for row in range(N_ROWS)],
            "length": np.where(rng.random(N_ROWS) < 0.1, np.nan, rng.normal(size=N_ROWS)),
            "count": rng.poisson(30, N_ROWS),
            "dose": rng.choice([0.5, 1.25], N_ROWS),
            "tissue": rng.choice(["liver", "lüng"], N_ROWS),
            "subtype": rng.choice(["basal", "luminal", "NA"], N_ROWS),
        }
    )


def outcome(path, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = read_table(path, **options)
        except ValueError as error:
            return None, str(error)
    rest = [None if each is None else each.tolist() for each in (table.labels, table.ids)]
    return table.features, (rest, table.left_out, [str(warning.message) for warning in caught])


def assert_both_agree(path, monkeypatch, **options):
    monkeypatch.setattr(long_text, "BLOCK_BYTES", 50_000)
    features, rest = outcome(path, options)
    monkeypatch.setattr(dispatch, "read_long_text", lambda *_: None)
    expected, expected_rest = outcome(path, options)
    assert rest == expected_rest
    if expected is not None:
        pd.testing.assert_frame_equal(features, expected, check_exact=True)


PLAIN = {
    "csv": (lambda frame: frame.to_csv(index=False), {"labels": "subtype"}),
    "index": (lambda frame: frame.drop(columns="sample").to_csv(), {"labels": "count"}),
    "windows": (lambda frame: "\ufeff" + frame.to_csv(index=False, lineterminator="\r\n"), {}),
    "european": (lambda frame: frame.to_csv(index=False, sep=";", decimal=","), {"categorical": "dose"}),
    "r": (lambda frame: frame.set_index("sample").to_csv(sep="\t", quoting=2, index_label=False), {}),
    "title": (lambda frame: "A study\n\n" + frame.to_csv(index=False).rstrip(), {"id_column": "dose"}),
    "total": (lambda frame: frame.to_csv(index=False) + "Total,1,2,3,,\n", {"drop_rows": N_ROWS + 2}),
    "spaces": (lambda frame: frame.iloc[:, 1:4].to_csv(sep=" ", na_rep="nan", index=False, header=False), {}),
    "transposed": (lambda frame: frame.iloc[:, :4].to_csv(index=False), {"transpose": True}),
    "codes": (lambda frame: frame.assign(count=frame["count"].map("{:03}".format)).to_csv(index=False), {}),
}


@pytest.mark.parametrize("form", PLAIN)
def test_plain_files_are_parsed_by_arrow_to_the_same_table(form, frame, tmp_path, monkeypatch):
    write, options = PLAIN[form]
    path = tmp_path / "table.csv"
    path.write_bytes(write(frame).encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        grid = long_text.read_long_text(path, Layout(drop_rows=[N_ROWS + 2] if form == "total" else ()))
    assert any(column.cells.dtype == np.float64 for column in grid.columns)
    assert_both_agree(path, monkeypatch, **options)


@pytest.mark.parametrize(
    "line",
    [
        "",
        ",,,,,",
        "# a remark,,,,,",
        "S,1.5,3,0.5,liver",
        "S,1.5,3,0.5,liver,basal,more",
        "S,1.5,007,0.5,liver,basal",
        "S,1.5,3.5,0.5,liver,basal",
        "S,1.5,0x1F,0.5,liver,basal",
        "S,Infinity,3,0.5,liver,basal",
        "S,nan(1),3,0.5,liver,basal",
        "S,about 2,3,0.5,liver,basal",
        'S,"1,5",3,0.5,liver,basal',
        'S,1.5,"1,234",0.5,liver,basal',
        "S,-,3,0.5,liver, basal",
        "S,1.5,3,0.5,liver, basal",
        'S,1.5,3,0.5,"liver,basal',
        'S,1.5,3,0.5,"liver\nlobe",basal',
        "S,1.5,3,0.5,liver,basal\rT,1.5,3,0.5,liver,basal",
        "S,1.5,3,0.5,\udce9,basal",
        "sample,length,count,dose,tissue,subtype",
    ],
)
def test_a_fault_in_the_middle_gives_the_same_table_or_message(line, frame, tmp_path, monkeypatch):
    lines = frame.to_csv(index=False).splitlines()
    lines[MIDDLE] = line
    path = tmp_path / "table.csv"
    path.write_bytes("\n".join(lines).encode(errors="surrogateescape"))
    assert_both_agree(path, monkeypatch, labels="subtype")


def test_a_row_to_drop_in_the_middle_is_dropped(frame, tmp_path):
    frame.to_csv(tmp_path / "table.csv", index=False)
    assert f"S{MIDDLE - 2}" not in read_table(tmp_path / "table.csv", drop_rows=MIDDLE).ids
