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

STORED = Path(__file__).parent / "stored"
RELEASES = ["11b4562", "3ae2885"]
INTERFACES = {x: json.loads((STORED / x / "interface.json").read_text()) for x in RELEASES}
ACCOUNTS = {x: json.loads((STORED / x / "accounts.json").read_text()) for x in RELEASES}
NAMES = [(release, name) for release in RELEASES for name in INTERFACES[release]["names"]]
KINDS = [(release, kind) for release in RELEASES for kind in ACCOUNTS[release]]
FILES = [(path.parent.name, path.stem) for path in sorted(STORED.glob("*/*.npz"))]
MODELS = {"basis": {"basis": jaxfit.sinusoid_basis}}
MODELS |= {kind: {"f": released.decay} for kind in ("function", "held", "counts")}


def assert_takes_the_same_calls(now, then):
    """Parameters may be added, but only after the positional ones and with a default.

    One that was required may have gained a default.
    """
    then = then.split()
    now = [
        word.partition("=")[0] if word.partition("=")[0] in then else word for word in now.split()
    ]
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


@pytest.mark.parametrize(("release", "name"), NAMES)
def test_a_released_name_takes_the_same_calls(release, name):
    now, then = released.interface()["names"][name], INTERFACES[release]["names"][name]
    assert_takes_the_same_calls(now.get("parameters", ""), then.get("parameters", ""))
    assert then.get("members", {}).items() <= now.get("members", {}).items()
    for attribute, parameters in then.get("attributes", {}).items():
        assert_takes_the_same_calls(now["attributes"][attribute], parameters)


@pytest.mark.parametrize(("release", "name"), NAMES)
def test_a_released_name_is_found_where_pickles_look_for_it(release, name):
    module, attribute = INTERFACES[release]["names"][name]["home"].split(":")
    assert getattr(importlib.import_module(module), attribute) is pkgutil.resolve_name(name)


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_flags_remain(release):
    flags = released.interface()["flags"]
    for command, then in INTERFACES[release]["flags"].items():
        assert set(then) <= set(flags[command])


@pytest.mark.parametrize(("release", "kind"), KINDS)
def test_a_released_pickle_opens_whole(release, kind):
    result = pickle.loads((STORED / release / "results.pickle").read_bytes())[kind]
    assert_says_all_that_it_said(released.account(result), ACCOUNTS[release][kind])


def test_a_released_pickle_opens_in_a_process_that_has_not_imported_jaxfit():
    code = r"import pickle; print(pickle.loads(b'cjaxfit.comparison\nComparison\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"Comparison"


@pytest.mark.parametrize(("release", "kind"), FILES)
def test_a_released_file_opens_whole(release, kind):
    result = jaxfit.load(STORED / release / f"{kind}.npz", **MODELS.get(kind, {}))
    assert_says_all_that_it_said(released.account(result), ACCOUNTS[release][kind])
