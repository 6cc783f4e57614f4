import errno
import io
import re
import sys
import time

import jax.numpy as jnp
import pytest

from mixzoo.inference.runtime import code_cache, progress
from mixzoo.inference.runtime.compiling import jit


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def prompt(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.001)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.parametrize("kind", [io.StringIO, Terminal])
def test_progress_says_when_it_compiles_in_a_bar_or_in_plain_lines(kind, monkeypatch):
    def kept(lowered, device, options, compile):
        wait_for(lambda: "gibbs: compiling" in stream.getvalue())
        return compile()

    stream = kind()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(code_cache, "kept", kept)
    with progress.reporting("gibbs", True) as report:
        jit()(jnp.negative)(1.0)
        report.count(3, 10)
        wait_for(lambda: re.search("3( of |/)10", stream.getvalue()))
    text = stream.getvalue()
    assert ("\r" in text, "\n" in text) == (kind is Terminal, kind is not Terminal)


def test_progress_that_cannot_print_goes_on(monkeypatch):
    class Full:
        attempts = 0

        def write(self, text):
            self.attempts += 1
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sys, "stderr", Full())
    with progress.reporting("gibbs", True) as report:
        wait_for(lambda: sys.stderr.attempts)
        report.count(1, 3)
        wait_for(lambda: sys.stderr.attempts > 1)
    assert sys.stderr.attempts > 1
