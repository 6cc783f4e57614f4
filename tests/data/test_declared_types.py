"""What SPSS and Stata files declare of their columns, and the merged cells of workbooks."""

import datetime
import struct

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from odf import opendocument, table, text

from mixzoo.data import TableWarning, read_table
from mixzoo.data.roles import roles_of

pytestmark = pytest.mark.filterwarnings("error")

SPSS_SECONDS = (datetime.date(2021, 7, 1) - datetime.date(1582, 10, 14)).days * 86_400


def written(tmp_path, kind, columns, **options):
    path = tmp_path / f"table.{kind}"
    getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), str(path), **options)
    return path


@pytest.mark.parametrize(
    ("kind", "form", "number", "date"),
    [
        ("dta", "%tm", 738, "2021-07-01"),
        ("dta", "%-tmCCYY", -1, "1959-12-01"),
        ("dta", "%tq", 246, "2021-07-01"),
        ("dta", "%th", 123, "2021-07-01"),
        ("dta", "%tw", 61 * 52 + 1, "2021-01-08"),
        ("dta", "%ty", 2021, "2021-01-01"),
        ("dta", "%tdDD/NN/CCYY", 22_462, "2021-07-01"),
        ("dta", "%dD_m_Y", 22_462, "2021-07-01"),
        ("dta", "%tcHH:MM", 22_462 * 86_400_000 + 60_000, "2021-07-01 00:01"),
        *(
            ("sav", form, SPSS_SECONDS, "2021-07-01")
            for form in ("MOYR8", "QYR8", "WKYR10", "ADATE10", "DATETIME20")
        ),
    ],
)
def test_a_format_of_dates_gives_dates(tmp_path, kind, form, number, date):
    path = written(tmp_path, kind, {"seen": [number, np.nan]}, variable_format={"seen": form})
    frame = read_table(path)
    assert list(frame["seen"].dropna()) == [pd.Timestamp(date)]
    assert roles_of(frame) == {"seen": "dates"}


@pytest.mark.parametrize("form", ["TIME8", "DTIME11"])
def test_spsss_times_are_durations(tmp_path, form):
    path = written(tmp_path, "sav", {"spent": [3600.0, 90_000]}, variable_format={"spent": form})
    assert list(read_table(path)["spent"].dt.total_seconds()) == [3600, 90_000]


def old_stata(tmp_path, words, encoding, version):
    """pandas writes Latin-1, and so any bytes."""
    spelt = [word.encode(encoding).decode("latin-1") for word in words]
    frame = pd.DataFrame({"label": pd.Categorical(spelt, spelt), "cell": spelt})
    frame.to_stata(tmp_path / "old.dta", version=version, write_index=False)
    return tmp_path / "old.dta"


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(
    ("encoding", "words"), [("cp1251", ["согласен", "против"]), ("gb2312", ["同意", "反对"])]
)
def test_an_old_stata_file_is_read_in_the_encoding_that_is_named(
    tmp_path, encoding, words, version
):
    path = old_stata(tmp_path, words, encoding, version)
    assert read_table(path, encoding=encoding).to_dict("list") == {"label": words, "cell": words}
    with pytest.warns(TableWarning, match="encoding="):
        read_table(path)
    with pytest.raises(ValueError, match="its text is not ascii"):
        read_table(path, encoding="ascii")


def test_a_new_stata_file_with_a_stray_byte_opens(tmp_path):
    path = written(tmp_path, "dta", {"town": ["KXln", "Malmö"]}, version=14)
    path.write_bytes(path.read_bytes().replace(b"KXln", b"K\xf6ln"))
    with pytest.warns(TableWarning, match="read as Latin-1"):
        assert list(read_table(path)["town"]) == ["Köln", "Malmö"]


def test_a_missing_code_is_found_at_the_precision_of_its_column(tmp_path):
    columns = {"a": np.float32([1.5, 99.9]), "b": np.float32([999_999_999, 3])}
    pd.DataFrame(columns).to_stata(tmp_path / "a.dta", write_index=False)
    found = read_table(tmp_path / "a.dta", missing=["99.9", "999999999"])
    np.testing.assert_equal(found.to_numpy(), [[1.5, np.nan], [np.nan, 3]])


def test_a_declared_string_is_text_whatever_it_holds(tmp_path):
    remarks = ["-2"] * 28 + ["too far", "too dear"]
    columns = {"why": remarks, "country": ["NA", "ZA"] * 15, "postcode": ["01234", "98765"] * 15}
    labels = {"why": {"-2": "Not asked"}, "country": {"NA": "Namibia", "ZA": "South Africa"}}
    path = written(tmp_path, "sav", columns, variable_value_labels=labels)
    with pytest.warns(TableWarning, match="'why' has labels for only some"):
        found = read_table(path)
    assert list(found["why"]) == remarks
    assert list(found["country"][:2]) == ["Namibia", "South Africa"]
    assert list(found["postcode"][:2]) == ["01234", "98765"]
    assert read_table(path, columns="postcode", codes="postcode")["postcode"].iloc[0] == 1234


def test_the_column_by_which_spss_weights_its_rows_is_named(tmp_path):
    columns = {"short": ["a" * 13], "long": ["b" * 600], "w": [2.5], "x": [1.0]}
    raw = bytearray((path := written(tmp_path, "sav", columns)).read_bytes())
    (num_slots,) = struct.unpack_from("<i", raw, 68)
    struct.pack_into("<i", raw, 76, num_slots - 1)
    path.write_bytes(raw)
    with pytest.warns(TableWarning, match="weights its rows by 'w'.*sample_weight="):
        read_table(path)


def merged_xlsx(path):
    book = openpyxl.Workbook()
    for row in [
        ["Plots"],
        ["site", "height"],
        *([None if n % 3 else f"s{n}", n] for n in range(6)),
    ]:
        book.active.append(row)
    for cells in ("A1:B1", "A3:A5", "A6:A8"):
        book.active.merge_cells(cells)
    book.save(path)


def merged_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("plots")
    sheet.write_merge(0, 0, 0, 1, "Plots")
    sheet.write(1, 0, "site")
    for line, height in enumerate(["height", *range(6)], 1):
        sheet.write(line, 1, height)
    for n in (0, 3):
        sheet.write_merge(n + 2, n + 4, 0, 0, f"s{n}")
    book.save(str(path))


def merged_ods(path):
    def cell(value, **span):
        found = table.TableCell(valuetype="string", **span)
        found.addElement(text.P(text=str(value)))
        return found

    rows = [[cell("Plots", numbercolumnsspanned=2)], [cell("site"), cell("height")]]
    for n in range(6):
        site = table.CoveredTableCell() if n % 3 else cell(f"s{n}", numberrowsspanned=3)
        rows.append([site, cell(n)])
    sheet = table.Table(name="plots")
    for cells in rows:
        sheet.addElement(row := table.TableRow())
        for one in cells:
            row.addElement(one)
    book = opendocument.OpenDocumentSpreadsheet()
    book.spreadsheet.addElement(sheet)
    book.save(str(path))


@pytest.mark.parametrize("write", [merged_xlsx, merged_xls, merged_ods])
def test_a_merged_cell_holds_for_each_of_its_rows_and_no_library_warns(tmp_path, write):
    write(tmp_path / "book")
    expected = {"site": ["s0"] * 3 + ["s3"] * 3, "height": list(range(6))}
    with pytest.warns(TableWarning, match="'Plots'.*above the table"):
        assert read_table(tmp_path / "book").to_dict("list") == expected


def test_a_workbooks_carriage_return_is_no_word(tmp_path):
    book = openpyxl.Workbook()
    for row in [["remark", "n"], ["too_x000D_\nfar", 1], ["near_x000D_", 2]]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert list(read_table(tmp_path / "book.xlsx")["remark"]) == ["too\r\nfar", "near"]
