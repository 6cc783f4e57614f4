import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from zoo import SUBJECTS, blobs, two_subjects

from mixzoo.data import load, streams
from mixzoo.inference import Fit
from mixzoo.inference.runtime.interruption import Interruption
from mixzoo.inference.streaming import first_pass


@pytest.mark.often
def test_demo_writes_a_converged_fit_and_never_overwrites(run, tmp_path):
    (tmp_path / "mixzoo-demo").mkdir()
    code, out, _ = run("demo")
    assert code == 0
    assert "low waiting" in out
    assert not list((tmp_path / "mixzoo-demo").iterdir())
    assert pd.read_csv("mixzoo-demo-2/parameters.csv")["r_hat"].max() <= 1.01
    assert (tmp_path / "mixzoo-demo-2/report.html").stat().st_size > 10_000


@pytest.mark.usefixtures("without_reports")
def test_fit_and_predict_agree_with_or_without_a_header(run):
    code, out, _ = run("fit faithful.csv --components 2 --method em --verbose --out a")
    assert code == 0
    assert f"iteration {len(Fit.load('a/fit.nc').objective)}: log likelihood -1130.26" in out
    fitted = pd.read_csv("a/memberships.csv")
    assert list(fitted) == ["label", "prob_0", "prob_1"]
    assert len(fitted) == 272
    load("faithful").to_csv("bare.csv", index=False, header=False)
    load("faithful")[["waiting", "eruptions"]].to_csv("swapped.csv", index=False)
    for name in ("bare.csv", "swapped.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(run(f"predict a {name}")[1])), fitted)

    assert "--force" in run("fit bare.csv --components 2 --out a")[2]
    assert run("fit bare.csv --components 2 --method em --out a --force")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("a/memberships.csv"), fitted)


def test_flags_set_the_model_and_text_stays_text(run):
    load("faithful").rename(columns={"waiting": "[bold]"}).to_csv("odd.csv", index=False)
    flags = "--model poisson --columns [bold] --prior-shape 3 --concentration 2,1 --method vb"
    flags += " --parameters"
    code, out, _ = run(f"fit odd.csv --components 2 {flags}")
    assert code == 0
    assert "rates[0, [bold]]" in out
    model = Fit.load("mixzoo-results/fit.nc").model
    assert (model.family.prior_shape, list(model.weights.concentration)) == (3, [2, 1])


@pytest.mark.often
def test_without_a_number_the_components_are_learnt(run):
    tries = np.arange(90) % 20 + 40
    hits = (tries * np.repeat([0.1, 0.5, 0.9], [40, 30, 20])).round()
    pd.DataFrame({"tries": tries, "hits": hits}).to_csv("hits.csv", index=False)
    code, out, _ = run("fit hits.csv --model binomial --trials tries --method vb --parameters")
    assert code == 0
    assert "num_clusters" in out
    labels = pd.read_csv("mixzoo-results/memberships.csv")["label"]
    np.testing.assert_array_equal(labels, np.repeat([0, 1, 2], [40, 30, 20]))


@pytest.mark.often
@pytest.mark.parametrize(
    "flags", ["lda --components 2 --alpha learn --eta learn", "multinomial --method vb"]
)
def test_topics_are_fitted_to_raw_text_and_predicted_for_more(run, tmp_path, flags):
    texts = ["" if number == 1 else text for number, text in enumerate(two_subjects(60))]
    pd.DataFrame({"text": "of no use", "answer": texts}).to_csv("survey.csv", index=False)
    code, out, error = run(f"fit survey.csv --model {flags} --text-column answer --out a")
    assert code == 0
    assert "stability" in out
    assert "1 are empty" in error
    fitted = pd.read_csv("a/memberships.csv")
    assert len(fitted) == 60
    assert pd.read_csv("a/topics.csv").query("topic == 0")["word"].iloc[0] in SUBJECTS[0]

    assert pd.read_csv(io.StringIO(run("predict a survey.csv")[1]))["label"][2] == 1
    (tmp_path / "new.txt").write_text("The GOALS of a zebra's team\n\nTaxes, taxes!\n")
    code, out, error = run("predict a new.txt")
    assert list(pd.read_csv(io.StringIO(out))["label"][::2]) == [1, 0]
    assert "Skipped 1 of 5 tokens" in error


def test_a_word_stays_text_in_the_terminal_the_page_and_the_csv(run, tmp_path):
    words = ["=1+1", "[bold]", "<script>x</script>", "$\\frac$"]
    table = pd.DataFrame(np.random.default_rng(0).poisson(3, (20, 4)), columns=words)
    table.set_axis([f"@{row}" for row in range(20)]).to_csv("counts.csv")
    code, out, _ = run("fit counts.csv --model lda --components 2 --out a")
    assert code == 0
    assert all(word in out for word in words)
    assert set(pd.read_csv("a/topics.csv")["word"]) == {"'=1+1", *words[1:]}
    assert pd.read_csv("a/memberships.csv")["document"][0] == "'@0"
    page = (tmp_path / "a/report.html").read_text("utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;x" in page


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --components 2", "absent.csv: No such file"),
        ("fit faithful.csv --components 0", "--components"),
        ("fit faithful.csv --components 2 --columns wait", "Choose from eruptions, waiting"),
        ("fit faithful.csv --components 2 --model poisson", "Line 2, column 'eruptions': 3.6"),
        ("fit faithful.csv --components 2 --prior-rate 2", "does not apply to --model gaussian"),
        ("fit faithful.csv --components 2 --prior-mean a", "Give a number"),
        ("fit faithful.csv --components 2 --method gibs", "Methods that work"),
        ("fit faithful.csv --components 2 --out faithful.csv", "Choose another --out"),
        ("predict faithful.csv faithful.csv", "not a mixzoo fit"),
        ("fit faithful.csv --model regression", "needs --response"),
        ("fit faithful.csv --method em", "a fixed number of components"),
        ("fit faithful.csv --min-df 2", "--min-df does not apply"),
        ("fit faithful.csv --model lda --components 2", "3.6 is not a count"),
        ("fti", "--help"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(run, tmp_path, line, message):
    code, _, error = run(line)
    assert code != 0
    assert message in error
    assert error.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["faithful.csv"]


def test_report_prints_the_findings_and_never_overwrites(run, tmp_path):
    assert (
        "Raise --max-iter"
        in run("fit faithful.csv --components 2 --method em --max-iter 2 --out a")[2]
    )
    assert "--force" in run("report a")[2]
    code, out, err = run("report a --out b.html --title Geyser")
    assert (code, out.splitlines()[0]) == (0, "Do not rely on this fit as it is.")
    assert "Raise --max-iter" in err
    assert "<h1>Geyser</h1>" in (tmp_path / "b.html").read_text()


@pytest.mark.often
def test_select_and_compare_print_and_write_their_tables(run, tmp_path):
    assert "2 by bic" in run("select faithful.csv --components 1-3 --out a")[1]
    assert pd.read_csv("a/selection.csv")["bic"][1] == pytest.approx(-2322.192, abs=2e-3)
    assert "rand_index" in run("compare faithful.csv --components 2 --methods em,vb --out a")[1]
    assert pd.read_csv("a/comparison.csv")["method"].tolist() == ["em", "vb"]
    assert len(list(tmp_path.glob("a/*.png"))) == 2


def test_select_searches_shapes_and_says_what_is_in_doubt(run):
    code, out, errors = run("select faithful.csv --covariances VVV,EEE --components 1-3 --out a")
    assert code == 0
    assert "EEE with 3 by bic" in out
    assert "Warning: The best number, 3, is at an end" in errors
    table = pd.read_csv("a/selection.csv", index_col=["covariance", "components"])
    assert table.loc[("VVV", 2), "bic"] == pytest.approx(-2322.192, abs=2e-3)


@pytest.mark.often
def test_penguins_are_fitted_as_the_file_is(run):
    load("penguins").to_csv("penguins.csv", index=False, na_rep="NA")
    code, _, error = run("fit penguins.csv --components 3 --method vb")
    assert code == 0
    assert "species (categories)" in error
    assert "'year' (3)" in error
    assert len(pd.read_csv("mixzoo-results/memberships.csv")) == 344


@pytest.mark.slow
def test_a_mixed_model_says_which_family_each_column_gets(run):
    load("penguins").drop(columns="species").to_csv("penguins.csv")
    code, _, error = run("fit penguins.csv --components 3 --model mixed --method vb --out a")
    assert code == 0
    assert "Categorical: island, sex, year." in error
    assert "row (row numbers)" in error
    predicted = pd.read_csv(io.StringIO(run("predict a penguins.csv")[1]))
    pd.testing.assert_frame_equal(predicted, pd.read_csv("a/memberships.csv"))


def test_a_spreadsheet_export_gives_the_clean_fit_with_its_ids(run, tmp_path):
    ids = [f"{number:04}" for number in range(271)] + ["=1+1"]
    frame = load("faithful").assign(**{"Eruption ID": ids, "day": "21.12.1985", "remark": None})
    text = "Old Faithful;;\n;;\n" + frame.to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "export.csv").write_bytes(text.encode("utf-16"))
    code, out, error = run("inspect export.csv")
    assert code == 0
    assert "semicolons, decimal commas; 272 row(s)" in out
    assert all(part in out for part in ("ids, carried along", "left out: dates", "1.6 to 5.1"))
    assert "'Old Faithful'" in error
    assert run("fit export.csv --components 2 --method em --out a")[0] == 0
    np.testing.assert_allclose(Fit.load("a/fit.nc").objective[-1], -1130.264, atol=1e-3)
    written = pd.read_csv("a/memberships.csv", dtype=str)["Eruption ID"]
    assert list(written) == [*ids[:-1], "'=1+1"]


@pytest.mark.often
def test_a_frequency_table_is_fitted_through_its_weights(run):
    load("deaths").value_counts().sort_index().to_csv("table.csv")
    assert run("fit table.csv --model poisson --components 2 --method em --weights count")[0] == 0
    assert Fit.load("mixzoo-results/fit.nc").objective[-1] == pytest.approx(-1989.946, abs=1e-3)


@pytest.mark.usefixtures("without_reports")
def test_an_interrupted_run_is_resumed_with_its_ids(run, tmp_path, monkeypatch):
    load("faithful").rename_axis("id").to_csv("named.csv")
    flags = "--components 2 --method gibbs --num-warmup 50 --num-samples 300"
    with monkeypatch.context() as patch:
        patch.setattr(Interruption, "poll", lambda _: True)
        code, out, _ = run(f"fit named.csv {flags} --out a")
    assert (code, out.splitlines()[-1]) == (130, "Go on with: mixzoo resume a")
    assert run("resume a")[0] == 0
    assert run(f"fit named.csv {flags} --out b --no-save-data")[0] == 0
    for name in ("memberships.csv", "parameters.csv"):
        assert (tmp_path / "a" / name).read_text() == (tmp_path / "b" / name).read_text()
    assert set(Fit.load("b/fit.nc").idata.children) == {"posterior", "sample_stats"}
    assert "holds no data" in run("resume b")[2]
    load("faithful")[::-1].to_csv("other.csv")
    assert "not the data that were fitted" in run("resume b other.csv")[2]
    assert run("resume b named.csv --num-samples 10")[0] == 0
    assert Fit.load("b/fit.nc").objective.shape == (4, 310)
    assert not list(tmp_path.glob("*/checkpoint.nc"))


@pytest.mark.often
def test_a_streamed_file_gets_a_membership_for_every_row(run, monkeypatch):
    monkeypatch.setattr(first_pass, "SAMPLE_ROWS", 100)
    monkeypatch.setattr(streams, "BATCH_ROWS", 50)
    load("faithful").rename_axis("id").to_csv("named.csv")
    assert run("fit named.csv --components 2 --method online-vb --device cpu --out a")[0] == 0
    written = pd.read_csv("a/memberships.csv")
    assert list(written["id"]) == list(range(272))
    assert np.bincount(written["label"]).tolist() == [175, 97]
    assert "observed_data" not in Fit.load("a/fit.nc").idata


def command(tmp_path, line, cache, then="None"):
    """In a process of its own, whose cache folder is `cache`."""
    script = f"import sys, atexit, mixzoo.cli; atexit.register(lambda: {then}); mixzoo.cli.main()"
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    environment |= {"XDG_CACHE_HOME": str(cache), "HOME": str(cache)}
    arguments = [sys.executable, "-c", script, *line.split()]
    done = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("line", ["--help", "inspect faithful.csv"])
def test_help_and_inspect_never_import_jax(run, tmp_path, line):
    done = command(tmp_path, line, tmp_path / "cache", "print('jax' in sys.modules)")
    assert done.stdout.split()[-1] == "False"


def test_the_terminal_shows_the_answer_in_forty_lines_however_many_clusters(run, without_reports):
    x = blobs(600, 6, 30)[0]
    x[:8, 0] += 1e4 * np.arange(1, 9)
    pd.DataFrame(x).add_prefix("x").to_csv("many.csv", index=False)
    code, out, err = run("fit many.csv --components 30 --method vb --num-restarts 1")
    assert code == 0
    assert len((out + err).splitlines()) <= 40
    verdict = r"(The fit passed|Do not rely)"
    assert re.search(rf"{verdict}.*set apart by.*The report has \d+ more.*Wrote", out, re.DOTALL)
    assert "means[" not in out
    names = pd.read_csv("mixzoo-results/parameters.csv")["parameter"]
    out = run("resume mixzoo-results --parameters")[1]
    assert len(names) > 800
    assert all(name in out for name in names)


@pytest.mark.usefixtures("without_reports")
def test_a_pipe_is_streamed_as_its_file_is(run, monkeypatch):
    piped = io.BytesIO(Path("faithful.csv").read_bytes())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(piped))
    for data, out in (("-", "piped"), ("faithful.csv", "named")):
        assert run(f"fit {data} --components 2 --method online-vb --out {out}")[0] == 0
    assert Path("piped/memberships.csv").read_text() == Path("named/memberships.csv").read_text()
