"""The manual's examples run."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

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
            assert run(*shlex.split(command)).exit_code == 0
    plt.close("all")
