import json
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from odeformula._cli.main import main

DATA = Path(__file__).parents[2] / "data"


class Ended(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Run a command line, given as the shell would read it, in this process."""

    def command(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return Ended(status, *capsys.readouterr())

    return command
