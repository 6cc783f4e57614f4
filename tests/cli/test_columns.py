"""Columns whose types a file declares, whose names are odd, or which are dates."""

import re
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from mixzoo.data import load
from mixzoo.inference import Fit

QUICK = "--method em --num-restarts 1 --out out"
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("suffix", ["csv", "dta"])
def test_a_date_is_one_slope_a_class(run, without_reports, suffix):
    days = np.tile(np.arange(30) * 7, 20)
    table = pd.DataFrame({"id": np.arange(600) // 30, "visit": np.datetime64("2024-01-01") + days})
    table["y"] = np.where(table["id"] < 12, 1, -1) * days / 365.2425 + RNG.normal(0, 0.01, 600)
    table.to_csv("visits.csv", index=False)
    table.to_stata("visits.dta", write_index=False, convert_dates={"visit": "td"})
    flags = "--model regression --response y --covariates visit --groups id --components 2"
    code, _, errors = run(f"fit visits.{suffix} {flags} {QUICK}")
    assert code == 0
    assert "'visit' count in years" in errors
    np.testing.assert_allclose(Fit.load("out/fit.nc").params["coefficients"][:, 1], [1, -1], 0.02)
    assert run(f"predict out visits.{suffix}")[1] == Path("out/memberships.csv").read_text()


def test_a_labelled_response_is_read_as_its_codes(run, without_reports):
    x = RNG.normal(size=200)
    table = pd.DataFrame({"x": x, "voted": 1.0 * (RNG.logistic(size=200) < 2 * x)})
    pyreadstat.write_sav(table, "votes.sav", variable_value_labels={"voted": {0: "no", 1: "yes"}})
    flags = "--model logistic-regression --response voted --components 1"
    code, _, errors = run(f"fit votes.sav {flags} {QUICK}")
    assert code == 0
    assert "0 = no, 1 = yes" in errors
    assert 1.2 < Fit.load("out/fit.nc").params["coefficients"][0, 1] < 3
    assert run("predict out votes.sav")[0] == 0


def test_spsss_weights_are_named_and_not_clustered(run, without_reports):
    pyreadstat.write_sav(load("faithful").assign(w=RNG.integers(1, 30, 272)), "weighted.sav")
    raw = bytearray(Path("weighted.sav").read_bytes())
    struct.pack_into("<i", raw, 76, 3)
    Path("weighted.sav").write_bytes(raw)
    assert re.search(
        "Note: .* by 'w'.* --weights", run(f"fit weighted.sav --components 2 {QUICK}")[2]
    )
    assert Fit.load("out/fit.nc").params["means"].shape == (2, 2)
    assert "by 'w'" not in run(f"fit weighted.sav --components 2 --weights w --force {QUICK}")[2]


@pytest.mark.filterwarnings("error:Glyph")
def test_control_codes_are_spelt_out_and_long_names_cut_for_display(run):
    question = "How long " + "really " * 56 + "did you wait?"
    table = load("faithful").set_axis(["\x1b[31mred", question], axis="columns")
    table[question + " Sure?"] = 1
    table["id"] = [f"\x1b]0;{n}" for n in range(272)]
    table.to_csv("odd.csv", index=False)
    code, out, errors = run(f"fit odd.csv --components 2 --parameters {QUICK}")
    assert code == 0
    printed = out + errors + "".join(run("inspect odd.csv")[1:])
    files = {path.name: path.read_text("utf-8") for path in Path("out").glob("*.[ch]*")}
    assert not [text for text in (printed, *files.values()) if "\x1b" in text]
    assert max(map(len, printed.splitlines())) < 250
    assert "you wait?" in printed
    assert "really " * 20 not in files["report.html"]
    assert f"means[0, {question}]" in files["parameters.csv"]
    assert run("predict out odd.csv")[1] == files["memberships.csv"]


def test_far_more_components_than_rows_are_refused(run):
    assert "only 272 rows. The limit" in run("fit faithful.csv --components 100000")[2]
