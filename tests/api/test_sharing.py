"""Global fits, with shared, fixed and tied parameters, beside one joint fit by SciPy."""

import functools
import inspect
import pickle

import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import jaxfit
from jaxfit import FitWarning, Status, curve_fit, steps
from tests.api.test_fitting import NOISE, X
from tests.oracles import assert_covariances_agree, differences, least_squares, quietly, untraceable


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def peak(x, a, centre, width, c):
    return a * np.exp(-(((x - centre) / width) ** 2)) + c


def recovery(x, a, f, k):
    return a * (1 - f * np.exp(-k * x))


def wave(x, a, omega, b, k):
    return np.exp(-k * x) * (a * np.sin(omega * x) + b * np.cos(omega * x))


def names_of(f):
    return list(inspect.signature(f).parameters)[1:]


class Joint:
    """One group as a single problem in all its parameters."""

    def __init__(self, f, y, start, shared=(), fixed=None, tied=None, bounds=None, sigma=1):
        self.f = f
        self.y = y
        self.sigma = sigma
        self.names = names_of(f)
        self.fixed = fixed or {}
        self.tied = tied or {}
        free = [name for name in self.names if name not in self.fixed | self.tied]
        members = range(len(y))
        self.keys = [(name, j) for name in free for j in ([0] if name in shared else members)]
        self.start = [np.broadcast_to(start[name], len(y))[j] for name, j in self.keys]
        pairs = [(bounds or {}).get(name, (-np.inf, np.inf)) for name, _ in self.keys]
        self.bounds = tuple(np.transpose(pairs))

    def popt(self, x):
        known = dict(zip(self.keys, x, strict=True))
        rows = []
        for j in range(len(self.y)):
            row = {name: known.get((name, j), known.get((name, 0))) for name in self.names}
            row |= {name: np.broadcast_to(x, len(self.y))[j] for name, x in self.fixed.items()}
            for name, tie in self.tied.items():
                row[name] = tie(*(row[source] for source in inspect.signature(tie).parameters))
            rows.append(list(row.values()))
        return np.array(rows)

    def residuals(self, x):
        each = (self.f(X, *self.popt(x).T[..., None]) - self.y) / self.sigma
        return each[np.isfinite(self.y)]

    def assert_is(self, fit, tolerance=1e-4, found=None, **options):
        best, covariance = least_squares(self.residuals, self.start, bounds=self.bounds, **options)
        slopes = differences(self.popt, best)
        pcov = slopes @ covariance @ slopes.mT
        errors = np.sqrt(pcov.diagonal(0, 1, 2))
        found = fit.pcov if found is None else found
        assert fit.converged.all()
        assert np.all(np.abs(fit.popt - self.popt(best)) <= 10 * tolerance * errors)
        assert_array_equal(fit.stderr.popt == 0, errors == 0)
        for ours, theirs, error in zip(found, pcov, errors, strict=True):
            moving = np.ix_(error > 0, error > 0)
            assert_covariances_agree(ours[moving], theirs[moving], tolerance)
        assert_array_equal(fit.dof, len(self.residuals(best)) - len(best))


TRUTHS = {
    decay: {"a": 3, "k": 0.8, "c": 1},
    peak: {"a": 3, "centre": 2.4, "width": 0.8, "c": 1},
    recovery: {"a": 3, "f": 1.5, "k": 0.9},
    wave: {"a": 3, "omega": 2.5, "b": 1.5, "k": 0.4},
}


def drawn_problem(seed):
    """A model, a role and perhaps bounds for each parameter, and five series with some gaps."""
    rng = np.random.default_rng(seed)
    f = list(TRUTHS)[seed % len(TRUTHS)]
    first, *others = rng.permutation(names_of(f)).tolist()
    roles = {first: rng.choice(["shared", "own"])}
    for name in others:
        roles[name] = rng.choice(["shared", "own", "fixed", "tied"], p=[0.35, 0.35, 0.15, 0.15])
    typical = TRUTHS[f]
    truth = {}
    tied = {}
    bounds = {}
    for name, role in roles.items():
        truth[name] = typical[name] * rng.uniform(0.9, 1.1, 1 if role == "shared" else 5)
        if role == "tied":
            tied[name] = eval(
                f"lambda {first}: {typical[name]} * ({first} / {typical[first]}) ** 2"
            )
            truth[name] = tied[name](truth[first])
        elif role != "fixed" and rng.random() < 0.5:  # Half of these are in the way.
            bounds[name] = 0, rng.choice([np.inf, 0.995 * truth[name].max()])
    y = f(X, *(np.broadcast_to(truth[name], 5)[:, None] for name in names_of(f)))
    y = y + rng.normal(0, 0.03, y.shape)
    y[rng.random(y.shape) < 0.05] = np.nan
    options = {
        "shared": [name for name, role in roles.items() if role == "shared"],
        "fixed": {name: truth[name] for name, role in roles.items() if role == "fixed"},
        "tied": tied,
        "bounds": bounds,
    }
    return f, y, {name: 0.85 * value for name, value in typical.items()}, options


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_any_global_fit_is_scipys_joint_fit(seed):
    f, y, start, options = drawn_problem(seed)
    traced = seed % 3 > 0
    with quietly():
        fit = curve_fit(f if traced else untraceable(f), X, y, start, **options, return_fit=True)
    assert fit.derivatives == ("autodiff" if traced else "differences")
    Joint(f, y, start, **options).assert_is(fit)


def test_a_bound_does_not_make_a_linear_parameter_shared():
    y = np.outer([1, 2, 4], np.exp(-0.5 * X))
    popt, _ = curve_fit(
        lambda x, a, k: a * np.exp(-k * x), X, y, groups=[0] * 3, bounds=(0, np.inf)
    )
    assert_allclose(popt, [[1, 0.5], [2, 0.5], [4, 0.5]])


def test_a_choice_of_what_to_share_is_named_in_one_warning():
    y = recovery(X, np.array([[1], [2], [4]]), 1.5, 0.9) + NOISE[:3]
    with pytest.warns(FitWarning, match=r"shares f, k.*shared=\['f', 'k'\]") as caught:
        fit = curve_fit(recovery, X, y, groups=[0] * 3, return_fit=True)
    assert len(caught) == 1
    Joint(recovery, y, TRUTHS[recovery], shared=["f", "k"]).assert_is(fit)
    swapped, _ = curve_fit(lambda x, f, k, a: recovery(x, a, f, k), X, y, shared=["f", "k"])
    assert_allclose(swapped, fit.popt[:, [1, 2, 0]], rtol=1e-7)


CENTRES = np.array([2.0, 2.2, 2.5, 2.6, 2.9, 3.0])
PEAKS = peak(X, 3, CENTRES[:, None], 0.8, 1) + NOISE
START = {"a": 2, "centre": 2.5, "width": 1, "c": 0.5}
fit_peaks = functools.partial(curve_fit, peak, X, p0=START, shared=["width"], return_fit=True)


def test_groups_of_a_model_that_cannot_be_traced_share_what_seems_nonlinear():
    y = decay(X, np.array([[1], [2], [4]]), 0.8, 1) + NOISE[:3]
    with pytest.warns(FitWarning) as caught:
        fit = curve_fit(untraceable(decay), X, y, groups=[0] * 3, return_fit=True)
    assert any("Each group shares k: f cannot be traced" in str(x.message) for x in caught)
    Joint(decay, y, TRUTHS[decay], shared=["k"]).assert_is(fit)


def test_groups_do_not_affect_one_another():
    fit = fit_peaks(PEAKS, groups=["a", "b", "a", "b", "a", "c"])
    for members in ([0, 2, 4], [1, 3], [5]):
        Joint(peak, PEAKS[members], START, shared=["width"]).assert_is(fit[members])
    assert "shared: width" in repr(fit)


def test_bad_members_leave_their_group_as_it_was():
    short = np.where(np.arange(32) < 2, PEAKS[0], np.nan)
    y = [*PEAKS[:3], short, np.nan * X, np.r_[np.inf, PEAKS[0, 1:]], PEAKS[3], 0 * X]
    start = START | {"centre": [2.5] * 6 + [np.nan, 2.5]}
    with pytest.warns(FitWarning, match="5 of 8"):
        fit = fit_peaks(y, p0=start, sigma=0.05, absolute_sigma=True)
    assert " ".join(map(str, fit.status[3:])) == "too_short empty infinite bad_start degenerate"
    without = fit_peaks(PEAKS[:3], sigma=0.05, absolute_sigma=True)
    assert_allclose(fit.popt[:3], without.popt, rtol=1e-7)
    assert_allclose(fit.pcov[:3], without.pcov, rtol=1e-5)
    assert fit.values["width"][3] == fit.values["width"][0]
    assert np.isnan(fit.values["centre"][3:7]).all()


def test_members_that_are_too_short_alone_determine_a_shared_parameter_together():
    y = np.where(np.isin(np.arange(32), [7, 12, 16, 21]), PEAKS, np.nan)
    Joint(peak, y, START, shared=["a", "width"]).assert_is(fit_peaks(y, shared=["a", "width"]))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_shared_linear_parameters_need_no_start_in_any_units(scale):
    fit = fit_peaks(scale * PEAKS, p0={"centre": 2.5}, shared=["a", "c"])
    plain = fit_peaks(PEAKS, shared=["a", "c"])
    Joint(peak, PEAKS, START, shared=["a", "c"]).assert_is(plain)
    assert_allclose(fit.popt, plain.popt * [scale, 1, 1, scale], rtol=1e-6)


def test_exact_data_with_an_estimate_of_zero_converge():
    centres = np.linspace(-0.5, 0.5, 5)
    x = np.linspace(-3, 3, 32)
    y = peak(x, 3, centres[:, None], 0.8, 0)
    fit = curve_fit(peak, x, y, START | {"centre": 0.2}, shared=["width"], return_fit=True)
    assert_allclose(fit.values["centre"], centres, atol=1e-12)
    assert_allclose(fit.values["width"], 0.8, rtol=1e-12)


def test_a_shared_parameter_that_the_data_leave_open_is_degenerate():
    with pytest.warns(FitWarning, match="3 degenerate"):
        curve_fit(lambda x, a, b, k: a * b * np.exp(-k * x), X, PEAKS[:3], shared=["a"])


def test_a_robust_loss_and_sigmas_are_those_of_the_joint_fit():
    y = PEAKS + (np.arange(32) == 9)
    options = {"loss": "soft_l1", "f_scale": 0.05}
    fit = fit_peaks(y, sigma=1 + X, **options)
    _, scipys = fit_peaks(y, sigma=1 + X, **options, return_fit=False)
    Joint(peak, y, START, shared=["width"], sigma=1 + X).assert_is(fit, found=scipys, **options)


def test_counts_are_at_the_joint_maximum_of_the_likelihood():
    y = np.random.default_rng(0).poisson(20 * PEAKS[:3]).astype(float)
    joint = Joint(peak, y, START | {"a": 60, "c": 20}, shared=["width"])

    def deviances(x):
        expected = joint.residuals(x) + y.ravel()
        each = expected - y.ravel() + scipy.special.xlogy(y.ravel(), y.ravel() / expected)
        return np.sign(joint.residuals(x)) * np.sqrt(2 * each)

    best, _ = least_squares(deviances, joint.start)
    assert_allclose(fit_peaks(y, loss="poisson").popt, joint.popt(best), rtol=1e-6)


@pytest.mark.parametrize("rule", [steps.Newton(), steps.Backtracking(), optax.lbfgs()])
def test_any_rule_steps_in_the_shared_parameters(rule):
    Joint(peak, PEAKS, START, shared=["width"]).assert_is(fit_peaks(PEAKS, step=rule))


def test_the_path_and_the_stable_step_are_those_of_the_shared_parameter():
    fit = fit_peaks(PEAKS, trace=True)
    assert_allclose(fit.trace.params[:, -1], fit.params)
    assert_array_equal(fit.trace.params[:, 0, 1], START["width"])
    assert_allclose(fit.trace.sse[:, -1], fit.sse.sum())
    limit = fit.stable_epsilon()[0]
    near = START | {"width": 0.81}
    with quietly():
        under, over = (
            fit_peaks(PEAKS, p0=near, step=steps.FixedStep(x * limit), max_steps=100)
            for x in (0.9, 1.1)
        )
    assert under.converged.all()
    assert set(over.status) <= {Status.BOUNCING, Status.DIVERGED}


@pytest.mark.parametrize("name", ["width", "centre", "a"])
def test_a_profile_is_where_the_joint_f_test_fails(name):
    fit = fit_peaks(PEAKS[:3])
    upper = fit.interval(name, method="profile")[1][1]
    joint = Joint(peak, PEAKS[:3], START, shared=["width"])
    place = joint.keys.index((name, 0 if name == "width" else 1))
    held = scipy.optimize.least_squares(
        lambda x: joint.residuals(np.insert(x, place, upper)), np.delete(joint.start, place)
    )
    rise = 2 * held.cost / fit.sse.sum() - 1
    assert_allclose(rise * fit.dof[0], scipy.stats.f.ppf(0.95, 1, fit.dof[0]), rtol=1e-4)


def test_the_bootstrap_and_coloured_errors_of_white_noise_are_near_the_plain_ones():
    fit = fit_peaks(PEAKS[:3])
    ends = fit[0].interval("width", method="bootstrap")
    assert_allclose(np.ptp(ends), np.ptp(fit[0].interval("width")), rtol=0.25)
    coloured = fit_peaks(PEAKS[:3], noise="coloured")
    assert coloured.coloured.all()
    assert_allclose(np.ptp(coloured.errors["width"]), 0, atol=1e-12)
    assert_allclose(coloured.errors["width"], fit.errors["width"], rtol=0.4)


def test_a_shared_parameter_keeps_to_the_bounds_of_every_member():
    y = decay(X, 3, 0.8, 1) + NOISE[:2]
    popt, _ = curve_fit(decay, X, y, {"k": 0.3}, bounds={"k": (0, [9, 0.5])}, groups=[0, 0])
    assert_array_equal(popt[:, 1], 0.5)
    with pytest.raises(ValueError, match="expected its members' bounds to overlap"):
        curve_fit(decay, X, y, bounds={"k": ([1, 0], [9, 0.5])}, groups=[0, 0])


def test_a_chain_of_ties_keeps_its_places_and_survives_storing(tmp_path):
    tied = {"c": lambda k: 1.25 * k, "k": lambda a: np.sqrt(a) / 2}
    y = decay(X, 3, 0.8, 1) + NOISE[:1]
    fit = curve_fit(decay, X, y, tied=tied, trace=True, return_fit=True)
    Joint(decay, y, TRUTHS[decay], tied=dict(reversed(tied.items()))).assert_is(fit)
    assert_allclose(fit.aic, 32 * np.log(fit.sse / 32) + 2)
    assert_allclose(fit.trace.params[:, -1], fit.popt)
    lower, upper = fit.interval("a", method="profile")
    assert_allclose(fit.interval("k", method="profile"), np.sqrt([lower, upper]) / 2, rtol=1e-6)
    fit.save(tmp_path / "fit")
    for copy in (jaxfit.load(tmp_path / "fit", f=decay), pickle.loads(pickle.dumps(fit))):
        assert_array_equal(copy.band(X), fit.band(X))
        assert "tied: k, c" in repr(copy)


def test_a_jacobian_follows_the_ties_by_the_chain_rule():
    def jacobian(x, a, k, c):
        return np.column_stack([np.exp(-k * x), -a * x * np.exp(-k * x), np.ones_like(x)])

    tied = {"c": lambda a, k: a * k / 2.4}
    y = decay(X, 3, 0.8, 1) + NOISE[:1]
    fit = curve_fit(untraceable(decay), X, y, jac=jacobian, tied=tied, return_fit=True)
    assert fit.derivatives == "jac"
    Joint(decay, y, TRUTHS[decay], tied=tied).assert_is(fit)


def test_a_tie_that_ends_outside_its_bounds_is_reported():
    with pytest.warns(FitWarning, match="c is tied, and ends outside its bounds in 1 of 1"):
        curve_fit(
            decay, X, decay(X, 3, 0.8, 1), bounds={"c": (0, 0.5)}, tied={"c": lambda a: a / 3}
        )


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"shared": ["rate"]}, ValueError, "shared names 'rate'"),
        ({"shared": True}, TypeError, "shared is True"),
        ({"tied": {"z": lambda a: a}}, ValueError, "tied names 'z'"),
        ({"tied": {"c": lambda z: z}}, ValueError, r"tied\['c'\] takes 'z'"),
        ({"tied": {"c": "a / 2"}}, TypeError, r"tied\['c'\] is 'a / 2'"),
        ({"tied": {"c": lambda c: c}}, ValueError, "circle, c -> c"),
        ({"tied": {"a": lambda c: c, "c": lambda a: a}}, ValueError, "circle, a -> c -> a"),
        ({"tied": {"c": lambda a: a}, "fixed": {"c": 1}}, ValueError, "both name 'c'"),
        ({"tied": {"c": lambda a: a}, "shared": ["c"]}, ValueError, "'c', which is tied to 'a'"),
        ({"fixed": {"c": [1, 2]}, "shared": ["c"]}, ValueError, "fixed differs .* for 'c'"),
    ],
)
def test_a_mistake_in_the_names_is_named(options, error, words):
    with pytest.raises(error, match=words):
        curve_fit(decay, X, PEAKS[:2], **options)


def test_sharing_over_the_chunks_of_a_dask_array_is_refused():
    data = xarray.DataArray(PEAKS, {"x": X}, ("series", "x")).chunk(series=2)
    fitter = functools.partial(curve_fit, peak, shared=["width"], return_fit=True)
    with pytest.raises(ValueError, match="shared is given, and the data are in Dask"):
        jaxfit.fit_xarray(data, "x", fitter)
