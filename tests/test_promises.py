"""Programs written for a release keep working, and what they stored still opens."""

import io
import json
import pickle
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxfit
from tests import released

STORED = Path(__file__).parent / "stored"
RELEASES = ["11b4562", "3ae2885", "a6e4a56", "762aa6a"]
INTERFACES = {x: json.loads((STORED / x / "interface.json").read_text()) for x in RELEASES}
ACCOUNTS = {x: json.loads((STORED / x / "accounts.json").read_text()) for x in RELEASES}
NAMES = [(release, name) for release in RELEASES for name in INTERFACES[release]["names"]]
KINDS = [(release, kind) for release in RELEASES for kind in ACCOUNTS[release]]
FILES = [(path.parent.name, path.stem) for path in sorted(STORED.glob("*/*.npz"))]
MODELS = {"basis": {"basis": jaxfit.sinusoid_basis}}
OF_DECAY = "function", "held", "counts", "tied", "shared", "lowest"
MODELS |= {kind: {"f": released.decay} for kind in OF_DECAY}


NEVER_DOCUMENTED = "guess", "unit_columns"
PUBLIC_MODULES = {"jaxfit", "jaxfit.models", "jaxfit.steps"}


def can_be_in_a_result(name):
    """Rules and shapes can, and so can the functions that a user's model may call."""
    thing = pkgutil.resolve_name(name)
    called = "lstsq", "sse", "solve", "sinusoid_basis", "to_amplitude_phase", "from_amplitude_phase"
    is_rule = hasattr(thing, "review") and thing is not jaxfit.steps.StepRule
    is_shape = isinstance(thing, type) and issubclass(thing, jaxfit.models.Model)
    return is_rule or is_shape or thing.__name__ in called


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
    # The changelog has the upgrade steps for this field, which is gone, and the default of `noise`.
    if name == "jaxfit.steps.Proposal":
        then = then | {"parameters": then["parameters"].removesuffix(" evaluations=0")}
        then["attributes"] = {k: x for k, x in then["attributes"].items() if k != "evaluations"}
    assert_takes_the_same_calls(
        *(re.sub("noise=[^,]*?(?=[ ,]|$)", "noise=", x.get("parameters", "")) for x in (now, then))
    )
    assert then.get("members", {}).items() <= now.get("members", {}).items()
    for attribute, parameters in then.get("attributes", {}).items():
        if attribute not in NEVER_DOCUMENTED:
            assert_takes_the_same_calls(now["attributes"][attribute], parameters)


@pytest.mark.parametrize(("release", "name"), [x for x in NAMES if can_be_in_a_result(x[1])])
def test_what_a_result_can_hold_is_found_where_pickles_look_for_it(release, name):
    module, attribute = INTERFACES[release]["names"][name]["home"].split(":")
    assert pickle.loads(f"c{module}\n{attribute}\n.".encode()) is pkgutil.resolve_name(name)


@pytest.mark.parametrize("kind", ACCOUNTS[RELEASES[-1]])
def test_a_new_pickle_names_only_public_modules(kind):
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    result = pickle.loads((STORED / RELEASES[-1] / "results.pickle").read_bytes())[kind]
    pickled = pickle.dumps(result)
    copy = Noting(io.BytesIO(pickled)).load()
    assert_says_all_that_it_said(released.account(copy), ACCOUNTS[RELEASES[-1]][kind])
    assert named & PUBLIC_MODULES
    # A user's code is a pickle within the pickle, which `find_class` is not shown.
    assert {x.decode() for x in re.findall(rb"jaxfit[a-z_.]*", pickled)} <= PUBLIC_MODULES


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
