"""The manual's examples run."""

import ast
import doctest
import re
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxfit
from jaxfit.solver import reference
from scripts import reference as generated
from tests.cli.test_cli import run

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_example_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for command in re.findall(r"^jaxfit (.*)", code, re.MULTILINE):
            if language == "sh" and page.name != "README.md":  # Its commands need a clone.
                assert run(*shlex.split(command)).exit_code == 0
    plt.close("all")


def test_the_page_on_the_method_opens_with_the_reference():
    shown = re.search(
        r"```python\n(.*?)```", (ROOT / "docs/method.md").read_text("utf-8"), re.DOTALL
    )
    source = (ROOT / "jaxfit/solver/reference.py").read_text("utf-8")
    for function in (reference.sse, reference.step):
        assert ast.dump(ast.parse(source)).count(body_of(function.__name__, shown[1])) == 1


def body_of(name, code):
    """A function's statements, whatever its annotations and its docstring."""
    (function,) = (node for node in ast.parse(code).body if getattr(node, "name", "") == name)
    return ", ".join(map(ast.dump, function.body))


def test_the_reference_is_what_the_docstrings_say():
    assert generated.PAGE.read_text("utf-8") == generated.page()


@pytest.mark.parametrize(("name", "thing"), list(generated.public()))
def test_each_public_name_has_its_arguments_and_an_example(name, thing):
    described = re.findall(r"^ +([\w, ]+): ", thing.__doc__, re.MULTILINE)
    arguments = getattr(generated.arguments(thing), "parameters", {})
    assert set(arguments) - {"prefix"} <= set(", ".join(described).split(", "))
    assert ">>> " in thing.__doc__


PUBLISHED = {name: thing for name, thing in generated.public() if thing.__module__ == "jaxfit"}


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.slow
def test_the_examples_of_a_name_that_is_imported_on_first_use(name):
    """pytest looks for these in `jaxfit` itself, which may not hold them yet."""
    thing = PUBLISHED[name]
    names = vars(sys.modules[thing.__module__]) | {
        "np": np,
        "jaxfit": jaxfit,
        thing.__name__: thing,
    }
    examples = doctest.DocTestFinder().find(thing, name, module=False, globs=names)
    runner = doctest.DocTestRunner()
    assert not sum(runner.run(example).failed for example in examples)
    assert runner.tries
