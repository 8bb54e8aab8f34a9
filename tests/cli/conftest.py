import shlex
import sys
from types import SimpleNamespace

import pytest

from spring_dist._cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        monkeypatch.setattr(sys, "argv", ["spring-dist", *shlex.split(line)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        assert ending.value.code == code, err
        complaints = [line for line in err.splitlines() if not line.startswith("Compiling")]
        return SimpleNamespace(out=out, err=complaints)

    return run
