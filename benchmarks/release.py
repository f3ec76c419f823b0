"""The real jobs beside the last release: their minima, their statuses and their warm times.

The release comes from git, and runs in the Python that `JAXFIT_RELEASE_PYTHON` names, or this one.
"""

import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.batches import JOBS
from benchmarks.datasets import DATA
from benchmarks.report import print_machine, print_table, race

RELEASE = "a6e4a56"
ROOT = Path(__file__).parents[1]
ROUNDS = 7

# It fits its job once for each line that it reads.
WORKER = """
import pickle, sys, warnings, jaxfit
from benchmarks import batches, workloads

warnings.simplefilter("ignore")
name = sys.argv[1]
if name.startswith("w1"):
    work = workloads.w1(10_000 if name == "w1" else 1000)
    options = {"omega": work.start} if name == "w1" else {"n": 2, "period_range": (2, 50)}
    call = lambda: jaxfit.fit_sinusoids(work.t, work.y, **options)
else:
    job = getattr(batches, name)()
    call = job.with_jaxfit
for line in sys.stdin:
    fit = call()
    answer = None
    if line.strip():
        objective = fit.sse if name.startswith("w1") else job.objective(fit.popt)
        answer = objective.tolist(), list(map(str, fit.status))
    sys.stdout.buffer.write(pickle.dumps(answer))
    sys.stdout.flush()
"""


@contextlib.contextmanager
def fitter(python, tree, name):
    """Yield a function that has the jaxfit of this tree fit a job, in a process of its own."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"JAXFIT_DATA": str(DATA)}
    with subprocess.Popen(
        [python, "-c", WORKER, name], cwd=tree, env=environment, **pipes
    ) as child:

        def fit(request=b""):
            child.stdin.write(request + b"\n")
            child.stdin.flush()
            return pickle.load(child.stdout)

        yield fit


def compare(name, released):
    python = os.environ.get("JAXFIT_RELEASE_PYTHON", sys.executable)
    with fitter(sys.executable, ROOT, name) as ours, fitter(python, released, name) as theirs:
        (new, status), (old, old_status) = (map(np.array, x(b"answer")) for x in (ours, theirs))
        (_, seconds), (_, old_seconds) = race([ours, theirs], ROUNDS)
    above = np.mean(~(new <= 1.001 * old) & np.isfinite(old))
    below = np.mean(new < 0.999 * old)
    if above > below + 0.01:
        raise AssertionError(f"{name}: {above:.1%} of the series end above the release")
    shares = (f"{x:.2%}" for x in (above, below, np.mean(status != old_status)))
    return [f"`{name}`", *shares, f"{seconds * 1e3:.0f}", f"{seconds / old_seconds:.2f}"]


if __name__ == "__main__":
    print_machine()
    if not DATA.is_dir():
        sys.exit(print(f"Skipped: {DATA} is absent."))
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "-o", archive, RELEASE, "jaxfit"], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder, filter="data")
        shutil.copytree(ROOT / "benchmarks", Path(folder, "benchmarks"))
        rows = [
            compare(name, folder) for name in sys.argv[1:] or [*JOBS, "peaks", "w1", "w1_search"]
        ]
    header = "job, above the release, below, other status, ms, time over the release's"
    print_table(header.split(", "), rows)
