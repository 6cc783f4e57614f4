import gzip
import io
import itertools
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixzoo.data import TableWarning, TextWarning, load, read_corpus, read_table
from mixzoo.data.roles import roles_of

pytestmark = pytest.mark.filterwarnings("error::mixzoo.data.TableWarning")

FAITHFUL = load("faithful")
TABLE = {"a": [1.5, 3, 5], "b": [2, 4, 6]}


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, **options)


def read_quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableWarning)
        return read(*arguments, **options)


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1.5,2\n3,4\n5,6\n",
        "\ufeffa;b\r\n1,5;2\r\n\r\n3;4\r\n5;6",
        "a\tb\r1.5\t2\r3\t4\r5\t6\r".encode("utf-16"),
        "a|b\n1.5|2\n3|4\n5|6\n".encode("utf-16-be"),
        '\n,"a", "b",\n, 1.5 , 2,\n,,,\n,3,4,\n,5,6,\n\x1a',
        "sep=;\na;b\n1,5;2\n3;4\n5;6\n",
        "  a    b\n1.5    2\n  3 \t  4\n  5    6  \n",
        "# a b\n1.5e+00 2\n3 4\n5 6\n",
        'a,b\n"1,5",$2\n3,$4\n5,$6\n',
        "a,b\n1.5,2,\n  \n3,4,\n5,6,\n",
        "a,\tb\n1.5,\t2\n3,\t4\n5,\t6\n",
    ],
)
def test_common_forms_give_the_same_table_in_silence(tmp_path, content):
    assert read(tmp_path, content).to_dict("list") == TABLE


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("My table\n\na,b\n1.5,2\n3,4\n5,6\n", "line 1 .*'My table'.*skip="),
        ("Geyser, Yellowstone\na,b\n1.5,2\n3,4\n5,6\n", "line 1 .*above the table"),
        ("Title;\nYear;2020\n;\na;b\n1,5;2\n3;4\n5;6\n", "line 1 .* and 1 more"),
        ("a,b\nmin,(kg)\n1.5,2\n3,4\n5,6\n", "line 2 .*units"),
        ("a,b\n1.5,2\n3,4\n5,6\nTotal,12\n", "line 5 .*below the table"),
        ("a,b\n1.5,2\n3,4\n5,6\n,\nSource: a survey,\nIn confidence,\n", "line 6 .* and 1 more"),
    ],
)
def test_lines_around_the_table_are_left_out_with_a_warning(tmp_path, content, message):
    with pytest.warns(TableWarning, match=message):
        assert read(tmp_path, content).to_dict("list") == TABLE


@pytest.mark.parametrize(
    ("content", "flag", "default", "options", "settled"),
    [
        ("a;b\n1,250;2\n3,500;4\n", "decimal=", [1.25, 2], {"decimal": "."}, [1250, 2]),
        ("a;b\n1.250;2\n3.500;4\n", "decimal=", [1.25, 2], {"decimal": ","}, [1250, 2]),
        ('a,b\n"1,250",2\n"3,500",4\n', "decimal=", [1250, 2], {"decimal": ","}, [1.25, 2]),
        ("3,6\n1,8\n", "delimiter=", [3, 6], {"decimal": ","}, [3.6]),
        ("2019,2020\n1.5,4\n", "header=", [1.5, 4], {"header": False}, [2019, 2020]),
        ("a,b\n-999,1\n2,3\n", "missing=", [-999, 1], {"missing": ["-999"]}, [np.nan, 1]),
    ],
)
def test_two_readings_are_announced_with_the_flag_that_settles_them(
    tmp_path, content, flag, default, options, settled
):
    with pytest.warns(TableWarning, match=flag):
        assert list(read(tmp_path, content).iloc[0]) == default
    np.testing.assert_equal(list(read(tmp_path, content, **options).iloc[0]), settled)


def test_grouped_digits_signs_and_gaps(tmp_path):
    lines = ["a;b;c;d", "1.234,5;1 200;12 %;(3)", "−2,5;NA;7 %;4", "n/a;1'000'000;;-"]
    expected = [[1234.5, 1200, 12, -3], [-2.5, np.nan, 7, 4], [np.nan, 1e6, np.nan, np.nan]]
    np.testing.assert_equal(read(tmp_path, "\n".join(lines)).to_numpy(), expected)
    assert list(read(tmp_path, "size\n3,6\n2\n1,85\n")["size"]) == [3.6, 2, 1.85]
    np.testing.assert_equal(read(tmp_path, 'a\n1\n""\n2\n')["a"].to_numpy(), [1, np.nan, 2])


def test_a_mark_that_is_in_every_row_is_not_the_delimiter_for_that(tmp_path):
    assert read(tmp_path, "city\n" + "New York\nSan Diego\n" * 10).shape == (20, 1)
    assert list(read(tmp_path, "1.5,drama|crime,2\n" * 20).iloc[0]) == [1.5, "drama|crime", 2]


def test_headers_are_found_and_their_names_made_distinct(tmp_path):
    assert read(tmp_path, "1.5,2\n3,4\n").shape == (2, 2)
    assert read(tmp_path, "ann,2\nbob,4\n").shape == (2, 2)
    assert list(read(tmp_path, "size,shape\nbig,round\nsmall,flat\n")) == ["size", "shape"]
    assert list(read(tmp_path, '"a" "b"\n"1" 1.5 2\n"2" 3 4\n')) == ["row", "a", "b"]
    assert list(read(tmp_path, ",a\n0,1.5\n1,3\n")) == ["row", "a"]
    assert list(read(tmp_path, "junk,1\na,b\n1.5,2\n", skip=1)) == ["a", "b"]
    with pytest.warns(TableWarning, match="another column named 'a'"):
        assert list(read(tmp_path, " a ,a,a_2\n1,2,3\n")) == ["a", "a_3", "a_2"]


def test_old_faithful_is_the_same_in_every_mix_of_forms(tmp_path):
    marks = [(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (",", ",")]
    encodings = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]
    endings = ["\n", "\r\n", "\r"]
    tops = ["", "Old Faithful, durée des éruptions\n\n"]
    forms = itertools.product(marks, tops, [True, False], encodings)
    for number, ((delimiter, decimal), top, header, encoding) in enumerate(forms):
        text = top + FAITHFUL.to_csv(sep=delimiter, decimal=decimal, header=header, index=False)
        raw = text.replace("\n", endings[number % 3]).encode(encoding)
        found = read_quietly(tmp_path, gzip.compress(raw) if number % 5 == 0 else raw)
        assert found.shape == (272, 2), text[:80]
        np.testing.assert_array_equal(found, FAITHFUL)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("kind", ["excel", "parquet", "npy"])
def test_binary_forms_are_known_by_their_content(tmp_path, monkeypatch, kind, zipped):
    buffer = io.BytesIO()
    if kind == "npy":
        np.save(buffer, FAITHFUL.to_numpy())
    else:
        options = {"startrow": 2, "startcol": 1} if kind == "excel" else {}
        getattr(FAITHFUL, f"to_{kind}")(buffer, index=False, **options)
    raw = gzip.compress(buffer.getvalue()) if zipped else buffer.getvalue()
    np.testing.assert_array_equal(read(tmp_path, raw), FAITHFUL)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw)))
    np.testing.assert_array_equal(read_table("-"), FAITHFUL)
    with pytest.raises(ValueError, match=r"whole|damaged"):
        read(tmp_path, raw[:-200])


def test_a_workbook_with_two_sheets_says_which_was_read(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        FAITHFUL[:5].to_excel(writer, sheet_name="few", index=False)
        FAITHFUL.to_excel(writer, sheet_name="all", index=False)
    with pytest.warns(TableWarning, match="few was read.*sheet="):
        assert len(read_table(tmp_path / "book.xlsx")) == 5
    assert len(read_table(tmp_path / "book.xlsx", sheet="all")) == 272


@pytest.mark.parametrize(
    ("encoding", "words"),
    [("cp1252", ["größe", "durée"]), ("cp1251", ["длительность извержения", "время ожидания"])],
)
def test_a_code_page_is_guessed_aloud(tmp_path, encoding, words):
    with pytest.warns(TableWarning, match="encoding="):
        assert list(read(tmp_path, f"{';'.join(words)}\n1;2\n".encode(encoding))) == words
    (tmp_path / "texts.txt").write_bytes("\r".join(words).encode(encoding))
    with pytest.warns(TextWarning, match="encoding="):
        assert list(read_corpus(tmp_path / "texts.txt").texts) == words


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,oops\n5,6\n", "Line 3, column 'b': 'oops' is not a number"),
        ("a,b\n3,oops\n1,2\n5,6\n", "Line 2, column 'b': 'oops' is not a number"),
        ("a,b\n1,2\n5,6\noops,3\n", "Line 4, column 'a': 'oops' is not a number"),
        ("a\n1\n2\noops\n", "Line 4, column 'a': 'oops' is not a number"),
        ("a;b\n1,5;2\n3.5;4\n2,5;4\n", "Line 3, column 'a': '3.5' is not a number"),
        ("a,b\n1,5%\n2,0.06\n", "Line 3, column 'b': '0.06' is not a percentage"),
        ("a,b\n1,2\n3\n4,5\n", "Line 3 .* has 1 cell"),
        ("a,b\n1,2\n3,4,5\n4,5\n", "Line 3 .* has 3 cell"),
        ('a,b\n1,x\n2,"y\n3,z\n', "Line 3 .* never closed"),
        ("a,b\n", "no rows"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "not text"),
        (b"\xd0\xcf\x11\xe0", "locked or a damaged workbook .* Save it without a password"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_column_that_is_not_asked_for_may_hold_anything(tmp_path):
    content = "a,b\n1,2\n3,4+\n5,3\n"
    assert list(read(tmp_path, content, columns=["a"])) == ["a"]
    assert list(read(tmp_path, content, text=["b"])["b"]) == ["2", "4+", "3"]


def test_each_column_is_given_its_role(tmp_path):
    frame = FAITHFUL[:60].assign(
        sample_id=[f"{number:03}" for number in range(60)],
        serial=range(1, 61),
        day=pd.date_range("2020-01-01", periods=60).strftime("%d.%m.%Y"),
        kind=["long", "short"] * 30,
        nothing=None,
    )
    found = read(tmp_path, frame.to_csv())
    assert found["sample_id"].iloc[7] == "007"
    expected = "row numbers, numbers, numbers, ids, row numbers, dates, categories, empty"
    assert ", ".join(roles_of(found).values()) == expected


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    rows=st.lists(
        st.tuples(
            st.floats(allow_nan=False, allow_infinity=False, min_value=-900),
            st.none() | st.integers(0, 10**12),
            st.text('ab ,;"é\t|', max_size=6).map(lambda text: f"w{text}z"),
        ),
        min_size=1,
        max_size=8,
    ),
    marks=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_written_table_reads_back_exactly(tmp_path_factory, rows, marks, encoding):
    frame = pd.DataFrame([(0.5, 1, "first"), *rows], columns=["real", "whole", "name"])
    text = frame.to_csv(sep=marks[0], decimal=marks[1], index=False)
    found = read(tmp_path_factory.mktemp("table"), text.encode(encoding))
    np.testing.assert_array_equal(found[["real", "whole"]], frame[["real", "whole"]].astype(float))
    assert list(found["name"]) == list(frame["name"])


def test_bundled_data_sets_are_whole_and_credited():
    shapes = {"faithful": (272, 2), "galaxies": (82, 1), "penguins": (344, 8), "deaths": (1096, 1)}
    for name, shape in shapes.items():
        assert load(name).shape == shape
        assert "19" in load(name).attrs["credit"] or "CC0" in load(name).attrs["credit"]
    assert load("galaxies")["velocity"][77] == 26960
    assert load("deaths")["deaths"].sum() == 2364


def test_data_and_the_commands_help_need_no_jax():
    script = "import sys, mixzoo.data, mixzoo.cli; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_few_long_texts_are_not_categories():
    texts = [f"{number} " + "word " * 20 for number in range(10)]
    assert roles_of(pd.DataFrame({"a": texts, "b": texts[:2] * 5})) == {
        "a": "text",
        "b": "categories",
    }
