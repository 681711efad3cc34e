import pytest

from jaxlattice.cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Return what runs a command line in an empty folder, and gives its status and its output."""
    monkeypatch.setenv("JAXLATTICE_CACHE", "")
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
