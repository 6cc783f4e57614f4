"""What lies past a limit is refused, and the work below it is in proportion to the file."""

import csv
import gzip
import json
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mixzoo.data import Stream, read_corpus, read_table
from mixzoo.data.parsing import layout

pytestmark = pytest.mark.filterwarnings("error::mixzoo.data.TableWarning")


@pytest.mark.parametrize(
    "read",
    [
        read_table,
        read_corpus,
        lambda path: list(Stream.of_table(path)),
        lambda path: list(Stream.of_corpus(path)),
    ],
)
def test_a_line_past_the_limit_is_refused_before_the_rest_is_read(tmp_path, read):
    line = gzip.compress(b"word " * 4_000_000, 1)
    (tmp_path / "long.txt").write_bytes(line + line[:100])  # its damaged end is never reached
    with pytest.raises(ValueError, match="a line of more than 16 MiB, which is the limit"):
        read(tmp_path / "long.txt")


def test_a_long_text_is_read_and_no_setting_changes(tmp_path):
    usual = csv.field_size_limit()
    pd.DataFrame({"n": [1, 2], "text": ["word " * 27_600 + "end", "a b"]}).to_csv(
        path := tmp_path / "texts.csv", index=False
    )
    assert len(read_table(path)["text"].iloc[0]) == 138_003
    assert csv.field_size_limit() == usual


def test_a_cell_past_the_limit_is_refused(tmp_path):
    (path := tmp_path / "open.csv").write_text('a,b\n1,2\n3,"' + ("x" * 9999 + "\n") * 1700)
    with pytest.raises(ValueError, match=r"Line 3 .* more than 16,777,216 characters.* its quotes"):
        read_table(path)


@pytest.mark.parametrize("read", [read_table, read_corpus])
def test_columns_past_the_limit_are_refused(tmp_path, read):
    (path := tmp_path / "wide.csv").write_text(("1," * 300_000 + "1\n") * 2)
    with pytest.raises(ValueError, match="more than 250,000 columns"):
        read(path)


@pytest.mark.parametrize("depth", [101, 100_000])
def test_deep_nesting_is_refused(tmp_path, depth):
    (path := tmp_path / "deep.jsonl").write_text('{"text": "a b"}\n' + "[" * depth + "]" * depth)
    with pytest.raises(ValueError, match=r"Line 2 .* nested more than 100 deep"):
        read_corpus(path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.ldac", "1 2000000000:1\n"),
        ("a.mtx", "%%MatrixMarket matrix coordinate real general\n2000000000 3 1\n1 1 1\n"),
        ("a.jsonl", "\n".join(json.dumps({"text": "a", f"k{n}": 1}) for n in range(4000))),
    ],
    ids=["ldac", "mtx", "jsonl"],
)
def test_a_small_file_cannot_stand_for_a_huge_empty_table(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match="The limit is 10,000,000"):
        read_corpus(tmp_path / name)


def test_an_open_document_with_a_far_cell_is_refused(tmp_path):
    pd.DataFrame({"a": [1, 2]}).to_excel(tmp_path / "near.ods", index=False, engine="odf")
    far = (
        '<table:table-row table:number-rows-repeated="1000000"><table:table-cell/>'
        '</table:table-row><table:table-row><table:table-cell table:number-columns-repeated="16000"'
        '/><table:table-cell office:value-type="float" office:value="1"/></table:table-row>'
    )
    with zipfile.ZipFile(tmp_path / "near.ods") as near:
        content = (
            near.read("content.xml").decode().replace("</table:table>", far + "</table:table>")
        )
    with zipfile.ZipFile(tmp_path / "far.ods", "w") as archive:
        archive.writestr("content.xml", content)
    with pytest.raises(ValueError, match="The limit is 10,000,000"):
        read_table(tmp_path / "far.ods")


def test_a_far_empty_cell_adds_nothing_to_a_workbook(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in [["a", "b"], *([n, n / 8] for n in range(300))]:
        book.active.append(row)
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "book.xlsx")

    def blocks(records, *arguments, whole=layout.blocks):
        first = next(records)
        assert len(first.cells) == 2
        return whole(iter([first, *records]), *arguments)

    monkeypatch.setattr(layout, "blocks", blocks)
    assert read_table(tmp_path / "book.xlsx").shape == (300, 2)


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}])
def test_a_wide_table_takes_no_more_passes_over_its_text_than_a_narrow_one(tmp_path, form):
    def num_passes(width):
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, width))).add_prefix("g")
        frame.iloc[3, ::7] = np.nan
        frame.to_csv(tmp_path / "genes.csv", index=False, **form)
        calls = []
        sys.setprofile(lambda call, *_: calls.append(call.f_code.co_name == "_str_fullmatch"))
        try:
            found = read_table(tmp_path / "genes.csv")
        finally:
            sys.setprofile(None)
        np.testing.assert_array_equal(found, frame)
        return sum(calls)

    assert num_passes(300) == num_passes(30) > 0
