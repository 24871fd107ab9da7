"""The examples in the README, the vignettes and the docstrings run, and print what they show.

A `python` block runs after those above it. A `text` block right after it is its output, in which
`...` stands for anything. In a `console` block, each `$ odeformula ...` line runs, and what
follows it is its output. With ODEFORMULA_REDRAW=1, the pictures that the examples save under
`figures/` replace those in `vignettes/figures/`.
"""

import contextlib
import doctest
import importlib
import io
import os
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest

import odeformula as odf
from odeformula._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "vignettes").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
MODULES = ["odeformula", *(m.name for m in pkgutil.walk_packages(odf.__path__, "odeformula."))]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    (tmp_path / "figures").mkdir()
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_prints(shown, function, *arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        result = function(*arguments)
    if shown:
        assert doctest.OutputChecker().check_output(shown, printed.getvalue(), FLAGS), (
            f"the page shows\n{shown}\nbut the example prints\n{printed.getvalue()}"
        )
    return result


@pytest.mark.filterwarnings("ignore::odeformula.OdeformulaWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_s_examples_print_what_it_shows(page, scratch):
    names = {}
    for language, code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            assert_prints(shown, exec, compile(code, page.name, "exec"), names)
            continue
        for command in re.split(r"^\$ ", code.replace("\\\n", " "), flags=re.M)[1:]:
            line, _, output = command.partition("\n")
            program, *arguments = shlex.split(line)
            assert program == "odeformula"
            assert assert_prints(output, main, arguments) == 0
    if os.environ.get("ODEFORMULA_REDRAW"):
        shutil.copytree(scratch / "figures", ROOT / "vignettes" / "figures", dirs_exist_ok=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_s_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_docstrings_examples_print_what_they_show(scratch):
    results = [doctest.testmod(importlib.import_module(m), optionflags=FLAGS) for m in MODULES]
    assert sum(result.attempted for result in results) > 100
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("name", odf.__all__)
def test_every_public_name_has_an_example(name):
    assert ">>>" in getattr(odf, name).__doc__
