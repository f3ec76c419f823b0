"""What the package and its layers import."""

import ast
import collections
import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfit
from jaxfit.batch.options import Options


def printed_by(script):
    """The words that a new process prints."""
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_importing_loads_no_optional_or_slow_library():
    loaded = printed_by("import sys; from jaxfit import *; print(*sys.modules)")
    assert "jax" in loaded
    assert not loaded & {
        "pandas",
        "matplotlib",
        "optax",
        "typer",
        "xarray",
        "dask",
        "scipy",
        "narwhals",
    }


def test_every_public_name_is_listed_before_it_is_used_and_no_other_is_made_up():
    assert printed_by("import jaxfit; print(*dir(jaxfit))") >= set(jaxfit.__all__)
    for name in jaxfit.__all__:
        assert getattr(jaxfit, name).__name__.removeprefix("jaxfit.") == name
    with pytest.raises(AttributeError, match="no attribute 'fit_sinusoid'"):
        _ = jaxfit.fit_sinusoid


def test_names_can_first_be_used_inside_jit_and_by_threads_at_once():
    script = """
from concurrent.futures import ThreadPoolExecutor
import jax, jaxfit

def name_all(x):
    jaxfit.solve
    with ThreadPoolExecutor(len(jaxfit.__all__)) as threads:
        print(len(list(threads.map(lambda name: getattr(jaxfit, name), jaxfit.__all__))))

with jax.checking_leaks():
    print(len(jax.make_jaxpr(name_all)(1.0).eqns))
"""
    assert printed_by(script) == {str(len(jaxfit.__all__)), "0"}


def test_a_fit_of_sinusoids_loads_only_its_own_parts_and_can_still_be_drawn():
    script = """
import sys, numpy as np, jaxfit
t = np.linspace(0, 100, 128)
fit = jaxfit.fit_sinusoids(t, np.sin(t) + np.cos(t**2) / 9, omega=[1])
print(*sys.modules)
assert fit.plot().lines
"""
    loaded = printed_by(script)
    assert "jaxfit.api.sinusoids" in loaded
    others = "api.curve_fit", "batch.sharing", "plot", "study.comparison"
    assert not loaded & {f"jaxfit.{name}" for name in others}


ROOT = Path(__file__).parents[1]


def imports_between_places():
    """Each pair of top-level places of which the first imports the second, however late."""
    for path in (ROOT / "jaxfit").glob("*/**/*.py"):
        own = path.relative_to(ROOT / "jaxfit").parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0)
                for name in node.names:
                    dotted = f"{getattr(node, 'module', '')}.{name.name}".strip(".").split(".")
                    if dotted == ["jaxfit"]:
                        yield own, "plot"  # the highest place that the public names reach
                    elif dotted[0] == "jaxfit" and dotted[1] != own:
                        yield own, dotted[1]


def test_imports_point_down_the_architecture_table_and_never_sideways():
    layout = (ROOT / "docs/architecture.md").read_text("utf-8").partition("\n## ")[0]
    table = re.findall(r"^\| (`.*?) \|", layout, re.M)
    depth = {name: i for i, row in enumerate(table) for name in re.findall(r"`(\w+)", row)}
    assert set(depth) == {path.stem for path in (ROOT / "jaxfit").glob("[a-z]*")} - {"py"}
    pairs = set(imports_between_places())
    assert ("api", "search") in pairs
    assert not {(own, other) for own, other in pairs if depth[other] <= depth[own]}


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "jaxfit").rglob("*.py")]
    names = [x.name for tree in trees for x in ast.walk(tree) if isinstance(x, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_a_warning_of_curve_fit_leaves_the_import_system_as_it_was():
    script = """
import sys, warnings, numpy as np, jax
finders = list(sys.meta_path)
import jaxfit
x = np.linspace(0, 4, 30)
def warned():
    with warnings.catch_warnings(record=True, action="always") as caught:
        jaxfit.curve_fit(lambda x, a, b: a + b * x, x, [x, np.nan * x])
    return caught[0].category
print(issubclass(warned(), jaxfit.FitWarning), "scipy.optimize" not in sys.modules)
print(sys.meta_path == finders)
from scipy.optimize import OptimizeWarning
print(issubclass(warned(), OptimizeWarning), issubclass(warned(), jaxfit.FitWarning))
"""
    assert printed_by(script) == {"True"}


def test_every_fitter_takes_every_common_option_with_its_default():
    common = {field.name: field.default for field in dataclasses.fields(Options)}
    for internal in (
        "gradient_tol",
        "trace_coefficients",
        "max_evaluations",
        "counts",
        "halves",
        "seed",
        "budget",
    ):
        del common[internal]
    del common["scipys_errors"]
    ready_made = jaxfit.models.fit_exponentials, jaxfit.models.fit_damped_sinusoids
    for fitter in (jaxfit.fit_sinusoids, jaxfit.fit, jaxfit.curve_fit, *ready_made):
        parameters = inspect.signature(fitter).parameters
        expected = common | {"noise": None if fitter is jaxfit.curve_fit else "auto"}
        assert {name: parameters[name].default for name in common} == expected


def test_no_code_asks_which_shape_it_has():
    shapes = set(jaxfit.models.__all__) - {"Model", "DecayFit", "Dose"}
    assert "Sinusoid" in shapes
    for path in (ROOT / "jaxfit").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            asks = getattr(getattr(node, "func", None), "id", "") in ("isinstance", "issubclass")
            if asks or isinstance(node, ast.Compare | ast.MatchClass):
                names = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
                assert not names & shapes, f"{path}:{node.lineno}"
