import pytest

from mixzoo.cli import main
from mixzoo.data import load


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    load("faithful").to_csv("faithful.csv", index=False)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture
def without_reports(monkeypatch):
    """Drawing one takes longer than the fit, and other tests draw that of Old Faithful."""
    monkeypatch.setattr(
        "mixzoo.diagnostics.reporting.page.write_report",
        lambda result, path, *_: path.write_text(repr(result)),
    )
