"""The manual's examples run, and its account of the imports is true."""

import ast
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.test_cli import run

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


def test_imports_point_down_the_architecture_table():
    rows = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE
    )
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    depth |= {"atomic": len(rows), "extras": len(rows)}
    upward = set()
    for path in (ROOT / "jaxfit").rglob("*.py"):
        own = Path(path.relative_to(ROOT / "jaxfit").parts[0]).stem
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("jaxfit")
                and own in depth
            ):
                other = f"{node.module}.{node.names[0].name}".split(".")[1]
                if other != own and depth[other] <= depth[own]:
                    upward.add((own, other))
    assert upward == {("results", "plot"), ("sinusoids", "plot"), ("comparison", "plot")}
