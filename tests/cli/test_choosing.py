"""The command with no flags: the model that it chooses, and what it says of the clusters."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from zoo import two_subjects

from mixzoo.cli.declaring import build_model
from mixzoo.cli.flags import Declared, Model
from mixzoo.cli.rows import Rows
from mixzoo.data import load
from mixzoo.inference import Fit
from mixzoo.inference.auto import with_fewer_parameters

TEXTS = [text + " More." * (number % 2) for number, text in enumerate(two_subjects(30))]
ANSWERS = pd.DataFrame({"tea": ["yes", "no"] * 15, "size": ["big", "small", "small"] * 10})
FILES = {
    "answers.csv": (ANSWERS.to_csv(index=False), "categories"),
    "answers.txt": (ANSWERS.to_csv(index=False, sep=" "), "categories"),
    "reviews.csv": (ANSWERS.assign(review=TEXTS).to_csv(index=False), "text"),
    "reviews.txt": ("\n".join(TEXTS), "text"),
    "reviews.jsonl": (pd.DataFrame({"text": TEXTS}).to_json(orient="records", lines=True), "text"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_without_numbers_is_read_as_categories_or_text(run, name):
    content, kind = FILES[name]
    Path(name).write_text(content)
    code, out, errors = run(f"inspect {name}")
    assert code == 0
    assert f"fitted as {kind}" in errors
    assert ("The commonest words" in out) == (kind == "text")


@pytest.mark.often
@pytest.mark.usefixtures("without_reports")
@pytest.mark.parametrize(
    ("name", "variable"), [("answers.csv", "level_probs"), ("reviews.txt", "topics")]
)
def test_a_file_without_numbers_is_fitted(run, name, variable):
    Path(name).write_text(FILES[name][0])
    assert run(f"fit {name} --components 2 --method vb --out out")[0] == 0
    assert variable in Fit.load("out/fit.nc").params


def test_a_model_that_is_named_is_not_replaced(run):
    Path("answers.csv").write_text(FILES["answers.csv"][0])
    code, _, errors = run("fit answers.csv --model gaussian")
    assert code == 1
    assert "no column that --model gaussian can take" in errors


@pytest.mark.parametrize(("flag", "covariance"), [(None, "diagonal"), ("full", "full")])
def test_nor_is_a_covariance_that_is_named(flag, covariance):
    family = build_model(Declared(Model.gaussian, flag), "auto", Rows(None)).family
    assert len(family.learnt) == 3
    simpler = with_fewer_parameters(family, tuple(map(str, range(200))), 50)
    assert simpler.covariance == covariance


@pytest.mark.often
@pytest.mark.usefixtures("without_reports")
@pytest.mark.parametrize("model", ["gaussian", "mixed"])
def test_flags_fix_the_priors_and_set_the_resolution(run, model):
    flags = f"--model {model} --no-learn --resolution 0,1 --components 2 --method vb"
    assert run(f"fit faithful.csv {flags} --out out")[0] == 0
    family = Fit.load("out/fit.nc").model.family
    [gaussian] = getattr(family, "families", [family])
    assert not gaussian.learnt
    assert gaussian.resolution.tolist() == [0, 1]


@pytest.mark.often
def test_outliers_and_left_out_columns_are_shown_also_from_the_saved_fit(run, faithful):
    table = faithful.assign(
        id=[f"e{n}" for n in range(272)],
        kind=np.where(faithful["eruptions"] > 3, "<b>long", "short"),
    )
    table.loc[5, "waiting"] = 5500
    table.to_csv("typed.csv", index=False)
    _, out, _ = run("fit typed.csv --components 3 --method vb --out out")
    assert "high eruptions" in out
    assert re.search(r"Rows to look at.*e5 +waiting +5500", out, re.DOTALL)
    assert run("report out --out again.html")[0] == 0
    for page in (Path("out/report.html").read_text(), Path("again.html").read_text()):
        assert "&lt;b&gt;long 100%" in page
        assert "e5" in page.partition("Rows to look at")[2]


@pytest.mark.slow
def test_the_penguins_as_they_are_fall_into_their_species(run):
    birds = load("penguins")
    birds.to_csv("penguins.csv", index=False)
    code, out, _ = run("fit penguins.csv --out out")
    assert code == 0
    assert "passed its checks" in out
    assert adjusted_rand_score(birds["species"], pd.read_csv("out/memberships.csv")["label"]) > 0.9
    assert "Gentoo 100%" in Path("out/report.html").read_text()
