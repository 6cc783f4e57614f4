"""Compiled code is kept: so much of it in memory, and so much on disk."""

import functools
import gc
import os
from pathlib import Path

import jax
import jax.experimental.compilation_cache.compilation_cache
import numpy as np
import pytest
from zoo import compilations, run_python

from mixzoo.inference import fit
from mixzoo.inference.runtime import code_cache, compiling
from mixzoo.models import DirichletWeights, Mixture, Poisson


def fresh():
    """A function that this process has not compiled, with the same program each time."""
    return compiling.jit()(lambda x: (x @ x.T).cumsum())


@pytest.fixture
def entries(tmp_path, monkeypatch):
    theirs = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    jax.experimental.compilation_cache.compilation_cache.reset_cache()
    monkeypatch.setenv(code_cache.FOLDER_VARIABLE, str(tmp_path))
    yield lambda: sorted(tmp_path.rglob("*.xla"))
    jax.config.update("jax_compilation_cache_dir", theirs)
    jax.experimental.compilation_cache.compilation_cache.reset_cache()


def compiles(size=3):
    x = np.arange(2 * size, dtype=np.float32).reshape(size, 2)
    with compilations() as seen:
        np.testing.assert_array_equal(fresh()(x), (x @ x.T).cumsum())
    return bool(seen)


def test_a_program_comes_from_the_disk_and_is_replaced_if_it_was_cut_short(entries):
    assert [compiles(), compiles(), compiles(4)] == [True, False, True]
    for entry in entries():
        entry.write_bytes(entry.read_bytes()[:100])
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
def test_a_family_that_prints_is_fitted_though_its_code_cannot_be_kept(entries, capfd):
    class Talkative(Poisson):
        def log_likelihood(self, params, rows):
            jax.debug.print("scoring")
            return super().log_likelihood(params, rows)

    model = Mixture(Talkative(), DirichletWeights(1))
    result = fit(model, [1, 2, 6], "em", num_restarts=1, dtype="float32")
    assert result.params["rates"].item() == pytest.approx(3)
    assert "scoring" in capfd.readouterr().out


@pytest.mark.parametrize("obstacle", ["off", "a file", "open to others"])
def test_without_a_safe_folder_nothing_is_kept(entries, obstacle, tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    (tmp_path / "open to others" / "programs").mkdir(parents=True)
    (tmp_path / "open to others" / "programs").chmod(0o777)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(code_cache.FOLDER_VARIABLE, obstacle)
    assert [compiles(), compiles()] == [True, True]
    assert not entries()


def test_the_entries_that_were_used_longest_ago_make_room(entries, monkeypatch):
    for size in (3, 4):
        compiles(size)
    for entry in entries():
        os.utime(entry, (0, 0))
    compiles(3)
    monkeypatch.setattr(code_cache, "MOST_BYTES", 1.25 * sum(e.stat().st_size for e in entries()))
    compiles(5)
    assert len(entries()) == 2
    assert [compiles(3), compiles(5), compiles(4)] == [False, False, True]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it counts Linux's memory maps")
def test_programs_that_are_let_go_give_their_memory_maps_back(entries, monkeypatch):
    def maps_after(sizes):
        for size in sizes:
            function(np.ones((size, 2), np.float32))
        gc.collect()
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    function = fresh()
    programs = type(function)._program
    assert programs.cache_info().maxsize == compiling.MOST_PROGRAMS
    monkeypatch.setattr(type(function), "_program", functools.lru_cache(11)(programs.__wrapped__))
    before = maps_after([1])
    full = maps_after(range(2, 12))
    assert maps_after(range(12, 52)) - full < full - before


@pytest.mark.slow
def test_a_later_process_compiles_nothing_for_other_rows_and_components(tmp_path, monkeypatch):
    script = """
    import sys, jax
    from mixzoo.data import load
    from mixzoo.inference import fit
    from mixzoo.models import GaussianMixture

    seen = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
    size, count = map(int, sys.argv[1:])
    fit(GaussianMixture(size), load("faithful")[:count], "em", dtype="float32")
    print(sum("backend_compile" in event for event in seen))
    """
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    assert int(run_python(script, 2, 272, MIXZOO_CACHE_DIR=str(tmp_path))) > 0
    assert int(run_python(script, 3, 260, MIXZOO_CACHE_DIR=str(tmp_path))) == 0
