"""Cells that have a type of their own, and text that only looks like no number."""

import datetime
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from mixzoo.data import Stream, TableWarning, read_table, streams

pytestmark = pytest.mark.filterwarnings("error::mixzoo.data.TableWarning")

TYPED = [1.234, 2.125, 3.875]


def workbook(tmp_path, *sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"sheet{number}")
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def rewritten(path, old, new):
    """The workbook with its first sheet's XML changed, as another program would have saved it."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = (
        parts["xl/worksheets/sheet1.xml"].replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
    )
    assert old in sheet
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (
            parts | {"xl/worksheets/sheet1.xml": sheet.replace(old, new)}
        ).items():
            archive.writestr(name, content)
    return path


def text(tmp_path, content):
    (tmp_path / "table.csv").write_text(content, "utf-8")
    return tmp_path / "table.csv"


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_a_workbooks_numbers_are_never_parsed_again(tmp_path, options):
    rows = [("a", "b", "c"), *zip(TYPED, ["3,5", "4,5", "1,5"], [1.125, "3,5", None], strict=True)]
    expected = [[1.234, 3.5, 1.125], [2.125, 4.5, 3.5], [3.875, 1.5, np.nan]]
    np.testing.assert_equal(read_table(workbook(tmp_path, rows), **options).to_numpy(), expected)


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_parquets_decimals_are_never_parsed_again(tmp_path, options):
    columns = {
        "a": [Decimal(str(number)) for number in TYPED],
        "b": ["3,5", None, "1,5"],
        "key": [Decimal(10**17 + number) for number in range(3)],
    }
    parquet.write_table(pa.table(columns), tmp_path / "table.parquet")
    found = read_table(tmp_path / "table.parquet", **options)
    np.testing.assert_equal(found[["a", "b"]].to_numpy().T, [TYPED, [3.5, np.nan, 1.5]])
    assert list(found["key"]) == columns["key"]


def test_dates_and_booleans_keep_their_types(tmp_path):
    days = [datetime.date(2024, 2, day) for day in (1, 2, 3)]
    columns = {"a": TYPED, "day": days, "paid": [True, False, True], "sent": [True, None, False]}
    parquet.write_table(pa.table(columns), tmp_path / "table.parquet")
    book = workbook(tmp_path, [list(columns), *zip(*columns.values(), strict=True)])
    for found in map(read_table, (book, tmp_path / "table.parquet")):
        assert [found[name].dtype.kind for name in ("day", "paid")] == ["M", "b"]
        assert list(found["day"].dt.date) == days
        assert list(found["sent"].dropna()) == [True, False]


def test_a_streamed_workbook_reads_its_later_blocks_as_its_first(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "BATCH_ROWS", 10)
    rows = [("a", "b"), *[(1.125, "3,5")] * 40, *[("2,25", 1.234)] * 40]
    batches = list(Stream.of_table(workbook(tmp_path, rows)))
    assert len(batches) > 3
    assert pd.concat(batches).to_numpy().tolist() == [[1.125, 3.5]] * 40 + [[2.25, 1.234]] * 40


def test_a_doubtful_comma_in_a_workbooks_text_is_announced(tmp_path):
    with pytest.warns(TableWarning, match="'3,750' may be decimal.*read as grouping"):
        assert read_table(workbook(tmp_path, [("a", "b"), (1.5, "3,750")]))["b"].item() == 3750


@pytest.mark.parametrize(
    ("cells", "number"), [([0.5, "2.125", 1.75], 2.125), ([1200, "1,500", 950.5], 1500)]
)
def test_a_doubtful_text_among_typed_numbers_is_read_as_one_of_their_size(tmp_path, cells, number):
    path = workbook(tmp_path, [("a", "b"), *zip(cells, ["1,5", "2,5", "3,5"], strict=True)])
    with pytest.warns(TableWarning, match="may be decimal or group thousands"):
        assert read_table(path)["a"].iloc[1] == number


def test_further_spellings_of_a_missing_cell_hold_for_typed_ones(tmp_path):
    columns = {"a": np.float32([1.5, -99.9, 2]), "b": pd.Categorical(["x", "unsure", "NA"])}
    pd.DataFrame(columns).to_parquet(tmp_path / "table.parquet")
    found = read_table(tmp_path / "table.parquet", missing=["-99,9", "unsure"], decimal=",")
    assert found.isna().to_numpy().T.tolist() == [[False, True, False], [False, True, True]]


def test_a_small_table_of_words_is_no_cover(tmp_path):
    path = workbook(tmp_path, [("a", "b"), ("yes", "no"), ("no", "no")], [(1, "yes"), (2, "no")])
    with pytest.warns(TableWarning, match="sheet0 was read"):
        assert list(read_table(path)) == ["a", "b"]


def test_a_percentage_as_text_is_not_mixed_with_typed_fractions(tmp_path):
    with pytest.raises(ValueError, match="Line 3, column 'share': '15%' is text among numbers"):
        read_table(workbook(tmp_path, [["share"], [0.12], ["15%"], [0.2]]))


FORMULAS = [("a", "b"), (1.5, "=A2*2"), (2.5, "=A3*2"), (3.5, 7)]


@pytest.mark.parametrize("saved", [b"<v/>", b"<v>0</v>"], ids=["nothing", "zeros"])
def test_formulas_without_saved_values_are_announced(tmp_path, saved):
    path = rewritten(workbook(tmp_path, FORMULAS), b"<v/>", saved)
    with pytest.warns(TableWarning, match="2 formula.*no saved value, from B2 on"):
        np.testing.assert_equal(read_table(path)["b"].to_numpy(), [np.nan, np.nan, 7])


def test_formulas_with_saved_values_are_read_in_silence(tmp_path):
    path = rewritten(workbook(tmp_path, FORMULAS), b"A2*2</f><v/>", b"A2*2</f><v>3</v>")
    path = rewritten(path, b'<c r="B3">', b'<c r="B3" t="str">')  # which came to an empty text
    np.testing.assert_equal(read_table(path)["b"].to_numpy(), [3, np.nan, 7])


@pytest.mark.parametrize(
    "cover",
    [
        [["Survey of 2024"]],
        [["Survey"], [], ["Year", 2024], ["Version", 2]],
        [[f"Note {n}"] for n in range(12)],
    ],
)
def test_a_cover_sheet_is_passed_over_with_a_notice(tmp_path, cover):
    path = workbook(tmp_path, cover, [["a"], *zip(TYPED)])
    with pytest.warns(TableWarning, match="sheet1 was read.*sheet="):
        assert list(read_table(path)["a"]) == TYPED


@pytest.mark.parametrize(
    "content",
    [
        "length,n\n39.1 mm,1\nNA,2\n40 mm,3\n",
        "length;n\n39,1mm;1\n;2\n40mm;3\n",
        "length,n\n39.1 µg/dL,1\n,2\n40 µg/dL,3\n",
        "length,n\n39.1 marks,1\n,2\n40 marks,3\n",
        "length,n\n３９．１ｋｇ,1\n,2\n４０ｋｇ,3\n",
        "length\n39.1 mm\nNA\n40 mm\n",
        "length\n39,1 mm\nNA\n40 mm\n",
        "length,n\n３９．１,１\n,２\n４０,３\n",
        "length,n\n٣٩٫١,١\n,٢\n٤٠,٣\n",
    ],
)
def test_one_unit_and_the_digits_of_any_script_are_numbers(tmp_path, content):
    found = read_table(text(tmp_path, content))
    np.testing.assert_equal(found["length"].to_numpy(), [39.1, np.nan, 40])


def test_a_table_of_measurements_needs_no_header_and_its_unit_is_told(tmp_path):
    found = read_table(text(tmp_path, "39 mm,3 g\n40 mm,4 g\n41 mm,5 g\n"))
    assert found.to_numpy().tolist() == [[39, 3], [40, 4], [41, 5]]
    assert "x0 in mm, x1 in g" in found.attrs["form"]


@pytest.mark.parametrize(
    "cells",
    [
        ["1st", "2nd"],
        ["5 Jan", "6 Jan"],
        ["1A", "2A"],
        ["10²", "2³"],
        ["3G", "4G"],
        ["1980s", "1990s"],
        ["5k", "6k"],
        ["12 Main", "14 Main"],
    ],
)
def test_what_only_begins_with_a_number_stays_text(tmp_path, cells):
    assert list(read_table(text(tmp_path, "a,b\n{},1\n{},2\n".format(*cells)))["a"]) == cells


def test_several_units_are_never_taken_for_one(tmp_path, monkeypatch):
    with pytest.warns(TableWarning, match="in kg but also '300 g'"):
        assert list(read_table(text(tmp_path, "a,b\n5 kg,1\n300 g,2\n"))["a"]) == ["5 kg", "300 g"]
    monkeypatch.setattr(streams, "BATCH_ROWS", 10)
    path = text(tmp_path, "a,b\n" + "300 g,1\n" * 50 + "5 kg,2\n")
    with pytest.raises(ValueError, match="Line 52, column 'a': '5 kg' is not a number"):
        list(Stream.of_table(path))


@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "#WERT!"])
def test_a_formulas_error_is_a_missing_cell_with_a_warning(tmp_path, error):
    rows = [("a", "b"), (error, 1), (2.5, 2), (error, 3)]
    lines = "\n".join(",".join(map(str, row)) for row in rows)
    for path in (workbook(tmp_path, rows), text(tmp_path, lines)):
        with pytest.warns(TableWarning, match="Line 2, column 'a'.*missing cell, as were 1 more"):
            np.testing.assert_equal(read_table(path)["a"].to_numpy(), [np.nan, 2.5, np.nan])


def test_an_option_for_text_is_not_ignored_in_silence(tmp_path):
    parquet.write_table(pa.table({"a": TYPED}), tmp_path / "table.parquet")
    with pytest.warns(TableWarning, match="Parquet, to which skip="):
        read_table(tmp_path / "table.parquet", skip=1)
