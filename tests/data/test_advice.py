from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

from mixzoo.data import TableWarning, read_table
from mixzoo.data.advice import argument, in_command


def test_the_commands_wording_reaches_worker_threads_and_ends_with_the_command():
    with ThreadPoolExecutor(1) as pool:
        with in_command():
            assert pool.submit(argument, "seed=", "--seed").result() == "--seed"
        assert pool.submit(argument, "seed=", "--seed").result() == "seed="


@pytest.mark.parametrize("is_command", [False, True])
@pytest.mark.parametrize(
    ("raw", "name"),
    [
        (b"My table\n\na,b\n1.5,2\n3,4\n5,6\n", "skip"),
        (b"a;b\n1,250;2\n3,500;4\n", "decimal"),
        (b"3,6\n1,8\n", "delimiter"),
        (b"2019,2020\n1.5,4\n", "header"),
        (b"a,b\n-999,1\n2,3\n", "missing"),
        (b"caf\xe9,b\n1,2\n", "encoding"),
    ],
)
def test_a_warning_names_the_flag_or_the_argument_and_never_both(tmp_path, raw, name, is_command):
    (path := tmp_path / "table.csv").write_bytes(raw)
    with in_command() if is_command else nullcontext(), pytest.warns(TableWarning) as heard:
        read_table(path)
    message = str(heard[0].message)
    assert (f"--{name}" in message) == is_command
    assert (f" {name}=" in message) != is_command
