"""SPSS and Stata files, and the workbooks other than .xlsx."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt

from mixzoo.data import Stream, TableWarning, read_table

pytestmark = pytest.mark.filterwarnings("error::mixzoo.data.TableWarning")

CODES = pd.DataFrame(
    {
        "case_id": [101.0, 102, 103, 104, 105],
        "trust": [3.0, 1, 9, 2, 1],
        "income": [1.234, 2.125, -1, 3.875, 97],
        "town": ["Köln", "", "Oslo", "Oslo", "Köln"],
        "seen": pd.to_datetime(["2024-01-02"] * 5),
    }
)
LABELS = {"trust": {1: "None", 2: "NA", 3: "A lot", 4: "Entirely", 9: "Refused"}}
MISSING = {"trust": [9], "income": [-1, {"lo": 90, "hi": 99}]}


def spss(tmp_path, frame=CODES, labels=LABELS, **options):
    path = tmp_path / "survey.sav"
    options = {"missing_ranges": MISSING if frame is CODES else None} | options
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, **options)
    return path


def stata(tmp_path, version):
    """It declares a cell missing by a letter."""
    frame = CODES.astype({"trust": object, "income": object})
    frame.loc[2, ["trust", "income"]] = "a"
    frame.loc[4, "income"] = "b"
    labels = {"trust": {code if code < 9 else "a": text for code, text in LABELS["trust"].items()}}
    missing = {"trust": ["a"], "income": ["a", "b"]}
    frame = frame.replace("Köln", "Koln") if version < 14 else frame
    path = tmp_path / "survey.dta"
    pyreadstat.write_dta(
        frame, path, version=version, variable_value_labels=labels, missing_user_values=missing
    )
    return path


def zipped(path):
    (packed := path.with_name("unnamed")).write_bytes(gzip.compress(path.read_bytes()))
    return packed


@pytest.mark.parametrize(
    "write",
    [
        spss,
        lambda folder: spss(folder, compress=True),
        lambda folder: zipped(spss(folder)),
        lambda folder: stata(folder, 15),
        lambda folder: stata(folder, 12),
    ],
    ids=["sav", "zsav", "gzip", "dta", "old dta"],
)
def test_value_labels_become_levels_in_order_and_declared_codes_are_missing(tmp_path, write):
    frame = read_table(write(tmp_path))
    assert list(frame["trust"].cat.categories) == ["None", "NA", "A lot"]
    assert list(frame["trust"].cat.codes) == [2, 0, -1, 1, 0]
    np.testing.assert_array_equal(frame["income"], [1.234, 2.125, np.nan, 3.875, np.nan])
    assert list(map(str, frame["case_id"])) == ["101", "102", "103", "104", "105"]
    assert list(frame["town"].isna()) == [False, True, False, False, False]
    assert frame["town"][1:3].dropna().item() == "Oslo"
    assert (frame["seen"] == pd.Timestamp("2024-01-02")).all()


def test_a_file_that_pandas_wrote_for_stata_keeps_its_categories(tmp_path):
    answers = pd.Categorical(["often", "never", None], ["never", "often"])
    pd.DataFrame({"q": answers}).to_stata(tmp_path / "a.dta", write_index=False)
    assert list(read_table(tmp_path / "a.dta")["q"].cat.codes) == [1, 0, -1]


def test_codes_can_be_kept_and_a_code_or_a_label_named_as_missing(tmp_path):
    path = spss(tmp_path, missing_ranges=None)
    assert "Refused" in read_table(path)["trust"].cat.categories
    for missing in ("9", "Refused"):
        assert list(read_table(path, missing=missing)["trust"].cat.codes) == [2, 0, -1, 1, 0]
        found = read_table(path, missing=missing, codes="trust")["trust"]
        np.testing.assert_array_equal(found, [3, 1, np.nan, 2, 1])
    with pytest.raises(ValueError, match="has no column 'faith'"):
        read_table(path, codes="faith")


def test_a_column_with_labels_for_some_values_stays_numbers_and_says_so(tmp_path):
    frame = pd.DataFrame({"age": [34.0, 99, 51], "twice": [1.0, 2, 3], "word": ["1", "2", "1"]})
    labels = {
        "age": {99: "Refused"},
        "twice": {1: "Yes", 2: "No", 3: "No"},
        "word": {"1": "a", "2": "b"},
    }
    path = spss(tmp_path, frame, labels)
    with pytest.warns(
        TableWarning, match=r"'age' has labels for only some of its values \(99 = 'Refused'\)"
    ):
        assert list(read_table(path)["age"]) == [34, 99, 51]
    found = read_table(path, missing="99")
    assert list(found["age"].isna()) == [False, True, False]
    assert list(found["twice"]) == ["Yes", "No (2)", "No (3)"]
    assert list(found["word"]) == ["a", "b", "a"]


def test_every_batch_of_a_stream_has_the_levels_of_the_whole_file(tmp_path):
    path = spss(tmp_path, pd.DataFrame({"trust": np.repeat([1.0, 3.0], 70_000)}))
    batches = list(Stream.of_table(path))
    assert len(batches) > 1
    assert {tuple(one["trust"].cat.categories) for one in batches} == {("None", "A lot")}


@pytest.mark.parametrize("write", [spss, lambda folder: stata(folder, 15)], ids=["sav", "dta"])
def test_a_file_that_was_cut_short_is_refused(tmp_path, write):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match=r"cannot be read as a table in S.*Check that it is whole"):
        read_table(path)


ROWS = [
    ["Household survey"],
    [],
    ["case_id", "size", "rent", "town", "seen"],
    *([n, n % 3, 1.125 * n, "Köln", datetime.datetime(2024, 1, n)] for n in range(1, 8)),
]


def xls(path, sheets):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for line, row in enumerate(rows):
            for place, cell in enumerate(row):
                form = "yyyy-mm-dd" if isinstance(cell, datetime.date) else "general"
                sheet.write(line, place, cell, xlwt.easyxf(num_format_str=form))
    book.save(path)


def by_pandas(path, sheets):
    with pd.ExcelWriter(path) as book:
        for name, rows in sheets.items():
            rows = [row + [None] * (5 - len(row)) for row in rows]
            pd.DataFrame(rows).to_excel(book, sheet_name=name, header=False, index=False)


@pytest.mark.parametrize(("suffix", "write"), [("xls", xls), ("ods", by_pandas)])
def test_another_workbook_is_read_as_the_same_one_in_xlsx_is(tmp_path, suffix, write):
    sheets = {"cover": [["Read me"]], "data": ROWS}
    by_pandas(tmp_path / "book.xlsx", sheets)
    write(path := tmp_path / f"book.{suffix}", sheets)
    with pytest.warns(TableWarning, match="data was read|above the table"):
        found, expected = (read_table(one) for one in (path, tmp_path / "book.xlsx"))
    pd.testing.assert_frame_equal(found, expected)
    assert [found["rent"][4], found["case_id"][4]] == [1.125, "1"]
    with pytest.raises(ValueError, match=r"no sheet 'x'\. Choose from cover, data"):
        read_table(path, sheet="x")
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(ValueError, match="workbook"):
        read_table(path)
