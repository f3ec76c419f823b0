"""The standard problems, tuning, fits without elimination, and the report."""

import dataclasses
import functools
import html
import io
import itertools
import pickle
import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import compare, plot, problems, steps
from tests.cli.test_cli import run
from tests.oracles import TIGHT, differences, quietly
from tests.steps.test_rules import WORK

STANDARD = problems.standard(starts=12)
ROSENBROCK = STANDARD["Rosenbrock"]


def lowest_by_scipy(problem, starts):
    def residuals(params):
        return problem.f(problem.x, *params) - problem.y

    with np.errstate(all="ignore"):
        return min(2 * scipy.optimize.least_squares(residuals, x, **TIGHT).cost for x in starts)


@pytest.mark.parametrize("name", STANDARD)
def test_each_problem_has_its_stated_minimum(name):
    problem = STANDARD[name]
    # From its standard start this one ends at the local minimum that is also published.
    starts = [[6, 5]] if name == "Freudenstein and Roth" else problem.starts[:1]
    assert lowest_by_scipy(problem, starts) == pytest.approx(problem.minimum, rel=1e-10, abs=1e-15)


def test_the_published_local_minimum_and_sse_at_the_standard_starts():
    roth = STANDARD["Freudenstein and Roth"]
    assert lowest_by_scipy(roth, roth.starts[:1]) == pytest.approx(48.9842, rel=1e-5)
    at_start = {"Rosenbrock": 24.2, "helical valley": 2500, "Powell singular": 215, "Wood": 19192}
    for name, sse in at_start.items():
        one = STANDARD[name]
        assert np.sum((one.f(one.x, *one.starts[0]) - one.y) ** 2) == pytest.approx(sse)


def test_starts_are_seeded_and_both_near_and_far():
    starts = problems.standard(100, 1)["Wood"].starts
    assert_array_equal(starts, problems.standard(100, 1)["Wood"].starts)
    assert not np.any(starts[1:] == problems.standard(100, 2)["Wood"].starts[1:])
    near, far = (np.linalg.norm(starts[k::2] - starts[0], axis=1).mean() for k in (0, 1))
    assert far > 5 * near > 0


def test_nists_problems_join_from_a_folder(data, tmp_path):
    both = problems.standard(2, nist=data / "nist")
    assert len(both) == len(STANDARD) + 27
    assert_allclose(both["Nelson"]().sse, both["Nelson"].minimum, rtol=1e-9)
    with pytest.raises(ValueError, match="none of NIST's files"):
        problems.standard(nist=tmp_path)


@pytest.mark.slow
def test_tuning_cannot_see_the_series_that_it_is_scored_on():
    """Steps that suit the long series diverge on the others, whose times are 30 times as large."""
    tuned = {"fixed": steps.Tuned(steps.FixedStep, [5e-7 / 900, 5e-7])}

    def comparison(stretch):
        t, omega = WORK.t * stretch[:, None], WORK.start / stretch[:, None]
        fitter = functools.partial(jaxfit.fit_sinusoids, t, WORK.y, omega=omega, max_steps=300)
        return compare(fitter, tuned, trace=False)

    plain = comparison(np.ones(100))
    scored = plain.scored
    assert scored.sum() == plain.to_frame().runs[0] == 66
    assert plain.settings["fixed"] == (5e-7, True)
    hidden = comparison(np.where(scored, 30, 1))
    assert hidden.settings["fixed"].value == 5e-7
    assert plain.to_frame().converged[0] > 0.5
    assert hidden.to_frame().converged[0] == 0
    assert comparison(np.where(scored, 1, 30)).settings["fixed"].value == 5e-7 / 900


def test_a_group_is_never_split_and_one_series_cannot_be():
    tuned = {"lm": steps.Tuned(steps.LevenbergMarquardt, [1e-3, 1])}
    fitter = functools.partial(jaxfit.fit_sinusoids, WORK.t[0], omega=WORK.start[0])
    groups = np.arange(12) // 2
    scored = compare(
        functools.partial(fitter, WORK.y[[0] * 12], groups=groups), tuned, trace=False
    ).scored
    assert_array_equal(scored[::2], scored[1::2])
    with pytest.raises(ValueError, match="at least two"):
        compare(functools.partial(fitter, WORK.y[0]), tuned)
    with pytest.raises(TypeError, match="only compare takes"):
        fitter(WORK.y[0], step=tuned["lm"])


NAMES = "<b>one</b> & $x$", "_two"
RULES = {
    "<script>alert(1)</script>": steps.LevenbergMarquardt(),
    "newton": steps.Newton(),
    "geodesic": steps.Geodesic(),
    "adam": steps.Tuned(optax.adam, [1e-5, 0.3, 1e3]),
}


@pytest.fixture(scope="module")
def several():
    other = dataclasses.replace(ROSENBROCK, starts=ROSENBROCK.starts[:9] + 0.1)
    return compare(dict(zip(NAMES, (ROSENBROCK, other), strict=True)), RULES, eliminate=False)


def test_several_problems_have_a_row_for_each_problem_and_rule(several):
    frame = several.to_frame()
    assert list(zip(frame.problem, frame.rule, strict=True)) == [
        (x, y) for x in NAMES for y in RULES
    ]
    assert (frame.setting[3], frame.at_end[3], frame.runs.tolist()) == (
        0.3,
        False,
        [8] * 4 + [6] * 4,
    )
    assert frame.best[0] == 1
    assert frame.best_stderr[0] == pytest.approx(0.5 / 9)
    assert_allclose(several.summary().best, (8 * frame.best[:4].values + 6 * frame.best[4:]) / 14)
    assert pickle.loads(pickle.dumps(several)).to_frame().equals(frame)
    assert several.to_frame("polars").height == 8
    # A rule's one program serves every value of its setting.
    others = RULES | {"adam": steps.Tuned(optax.adam, [2e-5, 0.2, 2e3])}
    if jax.default_backend() == "cpu":  # An accelerator's programs are sized to each batch.
        assert not any(compare(ROSENBROCK, others, eliminate=False).compile_seconds.values())
    budgets, shares = plot.data_profiles(several).lines[0].get_data()
    evaluations = several._runs[next(iter(RULES))].evaluations
    assert_allclose(shares, [np.mean(evaluations <= one) for one in budgets])


@pytest.mark.parametrize("name", list(RULES)[:3])
@pytest.mark.slow
def test_a_rule_takes_the_same_steps_alone_and_without_elimination_from_all_its_starts(
    several, name
):
    alone = ROSENBROCK(step=RULES[name], trace=True, eliminate=False)
    assert alone.linear == ()
    assert_allclose(alone.trace.params[:, 0], ROSENBROCK.starts)
    assert_allclose(
        several.fits[NAMES[0], name].trace.params[:, :8], alone.trace.params[:, :8], 1e-8
    )
    assert_allclose(alone.popt, 1, rtol=1e-7)


def test_the_first_geodesic_step_is_the_formulas(several):
    def f(params):
        return ROSENBROCK.f(ROSENBROCK.x, *params) - ROSENBROCK.y

    start = np.array([0.9, 0.8])
    J = differences(f, start)
    damped = J.T @ J + 1e-3 * np.diag(np.diag(J.T @ J))
    v = -np.linalg.solve(damped, J.T @ f(start))
    a = -np.linalg.solve(damped, J.T @ (f(start + v) - 2 * f(start) + f(start - v)))
    problem = dataclasses.replace(ROSENBROCK, starts=np.tile(start, (2, 1)))
    fit = problem(step=steps.Geodesic(), trace=True, eliminate=False)
    assert np.abs(a).max() > 1e-3
    assert_allclose(fit.trace.params[0, 1], start + v + a / 2, rtol=1e-8)


def test_the_report_keeps_names_as_text_and_states_versions_and_seeds(several, tmp_path):
    several.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert all(html.escape(name) in page for name in (*NAMES, *RULES))
    assert re.findall(r'(?:src|href)="(\w+):', page) == ["data"] * 9
    assert f"numpy {np.__version__}" in page
    assert "0 for the starts, 0 for the tuning" in page
    titles = re.findall(r'alt="Data profiles at (.*?)"', page)
    assert titles == ["0.01", "1e-05", "1e-08"]
    pairs = [several.paired(a, b) for a, b in itertools.combinations(RULES, 2)]
    real = sum(((x.lower > 0) | (x.upper < 0)).sum() for x in pairs)
    assert page.count('<td class="real">') == real > 0


def test_a_process_that_has_not_named_the_plot_module_can_write_a_report(several, tmp_path):
    script = "import pickle, sys; pickle.load(sys.stdin.buffer).report(sys.argv[1])"
    command = [sys.executable, "-c", script, tmp_path / "report.html"]
    subprocess.run(command, input=pickle.dumps(several), check=True)
    several.report(tmp_path / "expected.html")
    found, expected = (  # Matplotlib puts random ids in each picture.
        re.sub(r'base64,[^"]+', "", (tmp_path / name).read_text("utf-8"))
        for name in ("report.html", "expected.html")
    )
    assert found == expected


WATCHER = """<iframe src="report.html" onload="document.title = [...contentDocument.images].map(
    image => image.naturalWidth > 0) + ' ' +
    contentDocument.querySelector('h2:nth-of-type(3)').textContent
"></iframe>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="it needs Chromium")
def test_the_report_loads_in_a_browser_with_no_error_and_no_network(several, tmp_path):
    """The page's own policy forbids any request, and so one would show as an error."""
    several.report(tmp_path / "report.html")
    (tmp_path / "watcher.html").write_text(WATCHER)
    flags = "headless no-sandbox disable-gpu allow-file-access-from-files enable-logging=stderr"
    flags += f" disable-background-networking dump-dom user-data-dir={tmp_path / 'profile'}"
    command = [
        "chromium",
        *(f"--{x}" for x in flags.split()),
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    done = subprocess.run(
        [*command, (tmp_path / "watcher.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert f"<title>{'true,' * 7}true {html.escape(NAMES[0])}</title>" in done.stdout
    assert "CONSOLE" not in done.stderr


def test_the_command_line_runs_the_standard_set_and_writes_the_report(tmp_path):
    options = "--problem", "rosenbrock", "--starts", 12, "--no-eliminate", "--step", "adam:1e-5,0.3"
    options += "--budget", 2000, "--tolerance", 1e-3
    with quietly():
        result = run("compare", *options, "--report", tmp_path / "x.html", "--format", "csv")
    row = pd.read_csv(io.StringIO(result.stdout)).iloc[0]
    assert (result.exit_code, row.problem, row.setting, row.at_end) == (0, "Rosenbrock", 0.3, True)
    page = (tmp_path / "x.html").read_text("utf-8")
    assert all(x in page for x in ("Data profiles at 0.001", "a budget of 2,000"))
    assert "--time is given without a FILE" in run("compare", "--time", "t").stderr
