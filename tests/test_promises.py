"""Programs written for a release keep working, and what they stored still opens."""

import importlib
import json
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxfit
from tests import released

RELEASE = Path(__file__).parent / "stored/11b4562"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
ACCOUNTS = json.loads((RELEASE / "accounts.json").read_text())
MODELS = {"basis": {"basis": jaxfit.sinusoid_basis}, "function": {"f": released.decay}}


def assert_takes_the_same_calls(now, then):
    """Parameters may be added, but only after the positional ones and with a default."""
    now, then = now.split(), then.split()
    positional = [word for word in then if not word.startswith("*")]
    assert now[: len(positional)] == positional
    assert set(then) <= set(now)
    assert all("=" in word for word in set(now) - set(then))


def assert_says_all_that_it_said(now, then):
    if isinstance(then, dict):
        for name in then:
            assert_says_all_that_it_said(now[name], then[name])
    elif np.asarray(then).dtype.kind == "f":
        np.testing.assert_allclose(now, then, rtol=1e-13, atol=1e-14, strict=True)
    else:
        assert now == then


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_a_released_name_takes_the_same_calls(name):
    now, then = released.interface()["names"][name], INTERFACE["names"][name]
    assert_takes_the_same_calls(now.get("parameters", ""), then.get("parameters", ""))
    assert then.get("members", {}).items() <= now.get("members", {}).items()
    for attribute, parameters in then.get("attributes", {}).items():
        assert_takes_the_same_calls(now["attributes"][attribute], parameters)


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_a_released_name_is_found_where_pickles_look_for_it(name):
    module, attribute = INTERFACE["names"][name]["home"].split(":")
    assert getattr(importlib.import_module(module), attribute) is pkgutil.resolve_name(name)


def test_the_released_flags_remain():
    flags = released.interface()["flags"]
    for command, then in INTERFACE["flags"].items():
        assert set(then) <= set(flags[command])


@pytest.mark.parametrize("kind", ACCOUNTS)
def test_a_released_pickle_opens_whole(kind):
    result = pickle.loads((RELEASE / "results.pickle").read_bytes())[kind]
    assert_says_all_that_it_said(released.account(result), ACCOUNTS[kind])


def test_a_released_pickle_opens_in_a_process_that_has_not_imported_jaxfit():
    code = r"import pickle; print(pickle.loads(b'cjaxfit.comparison\nComparison\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"Comparison"


@pytest.mark.parametrize("path", sorted(RELEASE.glob("*.npz")), ids=lambda path: path.stem)
def test_a_released_file_opens_whole(path):
    result = jaxfit.load(path, **MODELS.get(path.stem, {}))
    assert_says_all_that_it_said(released.account(result), ACCOUNTS[path.stem])
