import subprocess
import sys

import pytest

from mixzoo.data import load, read_table


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1.5,2\n3,4\n",
        "\ufeffa;b\r\n1.5;2\r\n\r\n3;4",
        "a\tb\r1.5\t2\r3\t4\r".encode("utf-16"),
        '\n"a", "b",\n 1.5 , 2,\n,,\n3,4,\n',
    ],
)
def test_common_forms_give_the_same_table(tmp_path, content):
    assert read(tmp_path, content).to_dict("list") == {"a": [1.5, 3], "b": [2, 4]}


def test_the_first_line_is_data_unless_it_names_the_columns(tmp_path):
    assert read(tmp_path, "1,2\n3,4\n").shape == (2, 2)
    assert read(tmp_path, "ann,2\nbob,4\n").shape == (2, 2)
    assert list(read(tmp_path, "id,2020\n1,4\n")) == ["id", "2020"]
    assert list(read(tmp_path, "2019,2020\n1,4\n", header=True)) == ["2019", "2020"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,oops\n5,6\n", "Line 3, column 'b': 'oops' is not a number"),
        ("a;b\n1,5;2\n3,5;4\n", "Line 2, column 'a': '1,5' is not a number"),
        ("a,b\n1,2\n3\n", "Line 3 .* has 1 cell"),
        ("a,a\n1,2\n", "two columns named 'a'"),
        ("a,b\n", "no rows"),
        ("", "is empty"),
        (b"caf\xe9\n1\n", "not UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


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
