"""Programs on disk are reused, and whatever goes wrong there only means compiling."""

import errno
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxfit
from jaxfit.batch.blocks import Blocks, map_rows
from jaxfit.batch.cache import disk, programs
from jaxfit.compilers.fused.source import KernelSource
from jaxfit.compilers.xla import compiling
from jaxfit.solver import small

pytestmark = pytest.mark.optimised

posix = pytest.mark.skipif(os.name != "posix", reason="file modes are POSIX's")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFIT_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(monkeypatch, each_compiler):
    """Run a small program as a new process would, and say whether it had to be compiled."""
    made, compile_for, modules = [], compiling.compile_for, KernelSource.modules
    monkeypatch.setattr(compiling, "compile_for", lambda *a: made.append(1) or compile_for(*a))
    monkeypatch.setattr(KernelSource, "modules", lambda self: made.append(1) or modules(self))

    def run(size=5):
        monkeypatch.setattr(programs, "_cache", programs._Cache())
        made.clear()
        # Only a function of jaxfit's own has a name that means the same in another process.
        blocks = Blocks(function=small.times, size=1, capacity=1)
        (found,) = map_rows(blocks, np.ones((1, size)), np.arange(float(size))[None])
        assert_array_equal(found, [[sum(range(size))]])
        return bool(made)

    return run


def entries(folder):
    return sorted(folder.glob("*.program"))


@posix
def test_a_program_is_kept_in_a_private_folder_and_reused(folder, compiles):
    assert [compiles(), compiles(), compiles(6), compiles(6)] == [True, False, True, False]
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert [stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()] == [0o600] * 2


def test_the_program_of_a_differential_equation_is_kept(folder, monkeypatch):
    def rate():
        monkeypatch.setattr(programs, "_cache", programs._Cache())
        model, t = jaxfit.models.ODE(lambda t, x, k: -k * x, [2.0]), np.arange(40.0)
        return jaxfit.curve_fit(model, t, 2 * np.exp(-0.2 * t), [0.25])[0]

    assert rate() == pytest.approx(0.2, rel=1e-5)
    monkeypatch.setattr(compiling, "compile_for", lambda *_: pytest.fail("It compiled again."))
    assert rate() == pytest.approx(0.2, rel=1e-5)


def test_the_default_folder_is_the_users_own_and_off_keeps_nothing(tmp_path, monkeypatch, compiles):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFIT_CACHE", "off")
    assert [compiles(), compiles()] == [True, True]
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXFIT_CACHE")
    assert [compiles(), compiles()] == [True, False]
    assert len(entries(tmp_path / "jaxfit")) == 1


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_what_others_can_write_is_neither_read_nor_added_to(folder, compiles, mode):
    compiles()
    (entry,) = entries(folder)
    folder.chmod(mode)
    assert [compiles(), compiles(6)] == [True, True]
    assert entries(folder) == [entry]
    folder.chmod(0o700)
    entry.chmod(mode)
    assert [compiles(), compiles()] == [True, False]


@posix
def test_the_folder_of_another_user_is_not_read(folder, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert compiles()


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: x[:-9] + bytes([x[-9] ^ 1]) + x[-8:]],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_entry_is_compiled_again_and_replaced(folder, compiles, damage):
    compiles()
    (entry,) = entries(folder)
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_under_the_name_of_another_is_not_run(folder, compiles):
    compiles(), compiles(6)
    first, second = entries(folder)
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert [compiles(), compiles(6)] == [True, True]


@pytest.mark.parametrize(
    ("call", "code"),
    [("os.replace", errno.ENOSPC), ("os.open", errno.EROFS), ("os.mkdir", errno.EACCES)],
)
def test_a_full_disk_or_a_read_only_home_leaves_nothing_behind(
    folder, compiles, monkeypatch, call, code
):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as broken:
        broken.setattr(call, refuse)
        assert [compiles(), compiles()] == [True, True]
    assert not list(folder.glob("*"))


def test_the_least_recently_used_go_first_and_other_files_stay(folder, compiles, monkeypatch):
    compiles(2), compiles(3)
    for path in entries(folder):
        os.utime(path, (1, 1))
    (folder / "notes.txt").write_bytes(bytes(10**6))
    (abandoned := folder / ".jaxfit-0.tmp").touch()
    os.utime(abandoned, (1, 1))
    monkeypatch.setattr(disk, "MAX_BYTES", 2.5 * entries(folder)[0].stat().st_size)
    assert [compiles(2), compiles(4), compiles(2), compiles(3)] == [False, True, False, True]
    assert len(entries(folder)) == 2
    assert (folder / "notes.txt").exists()
    assert not abandoned.exists()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax.__version__", "0.0.1"),
        ("jaxlib.__version__", "0.0.1"),
        ("llvmlite.__version__", "0.0.1"),
        ("jaxfit.batch.cache.disk._processor", lambda: ["another"]),
    ],
)
def test_the_key_covers_versions_and_the_processor(folder, compiles, monkeypatch, name, value):
    compiles()
    monkeypatch.setattr(name, value)
    assert [compiles(), compiles()] == [True, False]


def test_nothing_is_kept_after_an_edit_of_the_source_until_a_new_process(
    folder, compiles, monkeypatch
):
    compiles()
    monkeypatch.setattr(disk, "_source_digest", lambda: "edited")
    assert [compiles(), compiles(6), compiles(6)] == [False, True, True]
    monkeypatch.setattr(disk, "_SOURCE", "edited")  # As a new process finds it.
    assert [compiles(), compiles()] == [True, False]


def test_the_source_is_noted_on_import_and_not_at_the_first_fit():
    script = "import sys, jaxfit; print(sys.modules['jaxfit.batch.cache.disk']._SOURCE)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == [
        disk._source_digest()
    ]


def test_the_key_covers_the_settings_of_jax(folder, compiles):
    compiles()
    jax.config.update("jax_default_matmul_precision", "bfloat16")
    try:
        assert compiles()
    finally:
        jax.config.update("jax_default_matmul_precision", None)


SCRIPT = """
import jax, numpy as np, jaxfit
from jaxfit.compilers.xla import compiling
from jaxfit.compilers.fused.source import KernelSource
made, compile_for, modules = [], compiling.compile_for, KernelSource.modules
before = dict(jax.config.values)
KernelSource.modules = lambda self: made.append(1) or modules(self)
compiling.compile_for = lambda *a, **k: made.append(1) or compile_for(*a, **k)
x = np.linspace(0, 4, 30)
popt, _ = jaxfit.curve_fit(lambda x, a, k: a * jax.numpy.exp(-k * x), x, 3 * np.exp(-x / 2))
assert np.allclose(popt, [3, 0.5]) and before.items() <= jax.config.values.items()
print(len(made))
"""


@pytest.mark.slow
def test_processes_that_race_leave_one_entry_each_and_the_next_compiles_nothing(
    folder, each_compiler
):
    command = [sys.executable, "-c", SCRIPT]
    racers = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(3)]
    assert max(int(racer.communicate()[0]) for racer in racers) == 1
    assert [path.suffix for path in folder.iterdir()] == [".program"]
    assert int(subprocess.check_output(command)) == 0


@pytest.mark.slow
def test_a_program_that_calls_lapack_runs_in_a_process_that_has_compiled_nothing(folder, by_xla):
    equal_starts = "jaxfit.fit_sinusoids(x, np.sin(3 * x) + x**2, omega=[3] * 4)\nprint("
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT.replace("print(", equal_starts)]
    assert [int(subprocess.check_output(command)) for _ in "ab"] == [3, 0]


@pytest.mark.parametrize("changed", ["__init__.py", "solver/kinks.py", "steps/newton.py"])
def test_a_change_anywhere_in_the_source_makes_new_entries(changed, tmp_path, monkeypatch):
    root = Path(jaxfit.__file__).parent
    copy = Path(shutil.copytree(root, tmp_path / "jaxfit"))
    monkeypatch.setattr(disk, "__file__", copy / Path(disk.__file__).relative_to(root))
    before = disk._source_digest()
    (copy / changed).write_text("")
    assert disk._source_digest() != before


def test_xla_saves_nothing_while_jax_keeps_programs_itself(
    folder, compiles, monkeypatch, each_compiler
):
    """A program that JAX has loaded from its own cache is serialised without its kernels."""
    own_cache = jax.config.values | {"jax_compilation_cache_dir": "elsewhere"}
    monkeypatch.setattr(type(jax.config), "values", own_cache)
    assert compiles()
    assert len(entries(folder)) == (each_compiler == "fused")
