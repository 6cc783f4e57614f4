"""The saved fit and the report, which are handed on, hold no cell that they need not."""

import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from zoo import blobs, two_subjects

from mixzoo.inference import Fit

QUICK = "--components 2 --method em --num-restarts 1 --out out"
NUMBERS = 987_650_001 + 13 * np.arange(200)
"""A column's cells that no summary of it may repeat."""


@pytest.fixture
def patients(run):
    x, labels = blobs(200, 2, 2)
    x[3, 0] = 12.345678 + x[:, 0].max()
    diagnosis = np.where(labels, "zqcommon", "zqusual").astype(object)
    diagnosis[np.flatnonzero(labels)[:4]] = "zqrare"
    table = pd.DataFrame(x, columns=["v0", "v1"]).assign(
        mail=[f"zqmail{n}@example.org" for n in range(200)],
        diagnosis=diagnosis,
        phone=np.random.default_rng(0).permutation(NUMBERS),
        age=38.0 + 20 * labels + np.arange(200) % 3,
    )
    table.to_csv("patients.csv", index=False)
    return table


@pytest.fixture
def letters(run):
    texts = [f"{text} Zq, 4711!" for text in two_subjects(200)]
    desk = ["zqrare"] * 4 + ["zqcommon", "zqusual"] * 98
    pd.DataFrame({"text": texts, "desk": desk, "phone": NUMBERS}).to_csv("letters.csv", index=False)


def text_in(folder, name="fit.nc"):
    """All that the saved fit holds, whether or not a loaded fit shows it, and the report's text."""
    parts = []

    def add(_, node):
        parts.extend(map(str, node.attrs.values()))
        if isinstance(node, h5py.Dataset):
            parts.extend(map(str, set(np.ravel(node[()]).tolist())))

    with h5py.File(Path(folder, name)) as file:
        add("", file)
        file.visititems(add)
    page = re.sub(r'src="data:[^"]*"', "", Path(folder, "report.html").read_text("utf-8"))
    return " ".join(parts), page


def markers_in(folder):
    """The planted words and numbers in the saved fit, and those in the report."""
    numbers = set(map(str, NUMBERS))
    return [
        set(re.findall("zq[a-z]+", text)) | numbers & set(re.findall(r"[\d.]+\d", text))
        for text in (re.sub(r"\.0\b", "", text) for text in text_in(folder))
    ]


def test_of_an_unused_column_only_common_values_are_kept(run, patients):
    code, out, _ = run(f"fit patients.csv --columns v0,v1 {QUICK}")
    assert code == 0
    assert markers_in("out") == [{"zqcommon", "zqusual"}] * 2
    assert "zqmail3@" in out
    assert list(pd.read_csv("out/memberships.csv")["mail"]) == list(patients["mail"])
    page = text_in("out")[1]
    assert page.index("This report quotes cells of 1 row(s)") < page.index("<h2>")
    assert {"39", "59"} <= set(re.findall(r"<bdi>(\d+)</bdi>", page))  # the medians of age
    assert run("report out --out again.html")[0] == 0
    assert "zqcommon" in Path("again.html").read_text("utf-8")


@pytest.mark.usefixtures("without_reports")
def test_a_named_id_is_kept_and_an_excluded_column_is_nowhere(run, patients):
    code, out, errors = run(f"fit patients.csv --id mail --exclude diagnosis,phone {QUICK}")
    assert code == 0
    assert markers_in("out")[0] == {"zqmail"}
    assert not re.search("diagnosis|phone", text_in("out")[0] + out + errors)
    assert "both name 'v0'" in run("inspect patients.csv --columns v0 --exclude v0")[2]
    assert "has no column 'nope'" in run("inspect patients.csv --exclude nope")[2]


@pytest.mark.parametrize(
    "flags",
    [
        "--id mail --outcomes diagnosis,age",
        pytest.param("--groups mail --method vb", marks=pytest.mark.often),
        pytest.param("--method split-merge --num-samples 100", marks=pytest.mark.often),
    ],
)
def test_without_its_data_neither_file_holds_an_id_or_a_cell(run, patients, flags):
    patients.loc[::9, "v1"] = np.nan
    patients.loc[1, "mail"] = patients["mail"][0].replace("example", "EXAMPLE")
    patients.to_csv("patients.csv", index=False)
    assert run(f"fit patients.csv --columns v0,v1 {QUICK} {flags} --no-save-data")[0] == 0
    assert markers_in("out") == [set(), set()]
    saved, page = text_in("out")
    cells = {str(cell)[:12] for cell in patients[["v0", "v1"]].to_numpy().ravel()} - {"nan"}
    assert not cells & {word[:12] for word in re.split(r"[\s<>]", saved + page)}
    assert not re.search("quotes|over the data|among simulated", page)
    sizes = pd.read_csv("out/memberships.csv")["label"].value_counts()
    assert all(f"<bdi>{size}</bdi>" in page for size in sizes)


@pytest.mark.parametrize("flag", ["--save-data", "--no-save-data"])
def test_documents_are_quoted_only_with_their_data_and_the_report_says_so(run, letters, flag):
    line = "fit letters.csv --text-column text --components 2 --num-warmup 30 --num-samples 20"
    assert run(f"{line} {flag} --out out")[0] == 0
    saved, page = text_in("out")
    is_saved = flag == "--save-data"
    assert set.union(*markers_in("out")) == ({"zqcommon", "zqusual"} if is_saved else set())
    assert [("4711!" in one) for one in (saved, page)] == [is_saved] * 2
    assert ("This report quotes" in page[: page.index("<h2>")]) == is_saved
    assert "By <bdi>phone" in page


@pytest.mark.usefixtures("without_reports")
def test_a_resumed_run_finds_its_other_columns_again(run, patients):
    line = f"fit patients.csv --columns v0,v1 --outcomes age {QUICK}"
    run(line)
    before = {name: Path("out", name).read_text() for name in ("memberships.csv", "outcomes.csv")}
    assert run("resume out")[0] == 0
    assert Path("out/memberships.csv").read_text() == before["memberships.csv"]
    assert "left_out_summary" in Fit.load("out/fit.nc").idata

    Path("out/memberships.csv").unlink()
    assert "does not hold the cells of mail" in run("resume out")[2]
    run(f"{line} --no-save-data --force")
    assert run("resume out patients.csv")[0] == 0
    assert {name: Path("out", name).read_text() for name in before} == before
    assert markers_in("out")[0] == set()


@pytest.mark.usefixtures("without_reports")
def test_the_many_rows_of_one_person_do_not_make_a_value_common(run, patients):
    visits = patients[:40].loc[np.arange(400) % 40].assign(person=np.arange(400) % 40)
    visits.to_csv("visits.csv", index=False)
    assert run(f"fit visits.csv --columns v0,v1 --groups person {QUICK}")[0] == 0
    assert markers_in("out")[0] == {"zqcommon", "zqusual"}


def test_an_excluded_id_stays_out_when_the_fit_is_resumed(run, patients, without_reports):
    patients.rename(columns={"mail": "patient_id"}).to_csv("patients.csv", index=False)
    assert run(f"fit patients.csv --columns v0,v1 --exclude patient_id {QUICK}")[0] == 0
    assert run("resume out patients.csv")[0] == 0
    assert "zqmail" not in Path("out/memberships.csv").read_text()
