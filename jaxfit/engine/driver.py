"""Choose the programs that fit a chunk, and run them until every row has ended.

Rows that prove ill-conditioned start again on the stable route, which is compiled only if some do.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfit.core.rule import StepRule
from jaxfit.core.state import Log
from jaxfit.core.status import ILL_CONDITIONED, Status
from jaxfit.engine import linear, pins
from jaxfit.engine.arrow import Arrow
from jaxfit.engine.cache.compiling import can_be_one_function
from jaxfit.engine.cache.staging import programs_in
from jaxfit.engine.contract import BatchModel, Estimates
from jaxfit.engine.entrants import Entrant
from jaxfit.engine.kernel import Advance, Shared
from jaxfit.engine.layout import Kernel, OneByOne, Vmapped
from jaxfit.engine.measures import ExactHessian
from jaxfit.engine.options import MAX_STEPS, MOST, Options
from jaxfit.engine.packing import Packing, pack_on_host
from jaxfit.engine.paths import path_of
from jaxfit.engine.rules import as_data, default_as_data
from jaxfit.engine.starts import MemberStarts, Starts
from jaxfit.engine.whole import Whole
from jaxfit.engine.workers import current_device
from jaxfit.inputs import trees
from jaxfit.inputs.arrays import Indices, as_slice, distinct_rows
from jaxfit.inputs.chunk import Chunk
from jaxfit.steps.levenberg_marquardt import LevenbergMarquardt

# Global fits and the split programs are imported by the fits that use them, to start others sooner.
if TYPE_CHECKING:
    from jaxfit.engine.split.pool import Pool
    from jaxfit.engine.split.stages import Shape

# The stable route factors a wider model than this in longer tiles.
_SHORT_FACTOR = 16
# The most entries of a Jacobian that are multiplied inside one machine function.
_MOST_INLINE = 2**17
# The steps that a member of a global fit may take for each trial of the shared parameters.
_MEMBER_STEPS = 200

# A kernel keeps its layout, which takes a trace to work out.
_kernel = functools.lru_cache(maxsize=256)(Advance)


class Driver:
    """Fits one model's chunks with one set of options. `single` says that the batch is one row.

    A driver for the members of a global fit is told which parameters are `held`.
    """

    def __init__(
        self, options: Options, single: bool, held: Bool[np.ndarray, "p"] | None = None
    ) -> None:
        self.options = options
        self.single = single
        self._held = held
        self._rules: dict[int, StepRule] = {}
        self._designs: dict[bytes, linear.Design | None] = {}
        self._factoring = threading.Lock()
        self._widest: dict[tuple[Shape, int], int] = {}

    def __reduce__(self) -> tuple[object, ...]:
        # Traced rules and executors do not pickle, and a worker has no use for the groups.
        return Driver, (dataclasses.replace(self.options, groups=None, executor=None), self.single)

    def fit_in_parts(
        self, model: BatchModel, chunk: Chunk, starts: Starts
    ) -> Iterator[tuple[Indices, Estimates]]:
        """Yield sets of rows with their estimates. Rows that need no iterating come apart."""
        iterated = starts.params.shape[-1] or starts.box is not None
        if iterated or not (design := self._design(model, chunk)):
            yield np.arange(len(chunk.y)), self.fit(model, chunk, starts)
            return
        left = np.ones(len(chunk.y), bool)
        absolute = self.options.absolute_sigma
        for rows, estimates in linear.fit(design, chunk.y[:, 0], absolute_sigma=absolute):
            left[rows] = False
            yield rows, estimates
        if len(rows := np.flatnonzero(left)):
            yield rows, self.fit(model, chunk.pick(rows), starts.pick(rows))

    def fit(
        self,
        model: BatchModel,
        chunk: Chunk,
        starts: Starts,
        worth_rescue: Bool[np.ndarray, "rows"] | bool = True,
    ) -> Estimates:
        """Fit each row from its start. Only rows `worth_rescue` may take the stable route."""
        if isinstance(starts, MemberStarts):
            return self._fit_globally(model, chunk, starts)
        padded, slots = model.padded(starts.params.shape[1])
        if padded is not model:
            used = np.split(~np.asarray(padded.idle(slots)), [-slots])
            return self.fit(padded, chunk, starts.padded(slots), worth_rescue).only(*used)
        estimates = self._fit_arranged(model, chunk, starts, worth_rescue)
        if (softened := pins.softened(chunk, estimates, self._eps)) is not None:
            rows, part = softened
            refit = self._fit_arranged(model, part, starts.pick(rows), True)
            refit.evaluations[:] += estimates.evaluations[rows]
            better = (refit.status == Status.CONVERGED).any(axis=1)
            estimates = trees.store(estimates, rows[better], trees.pick(refit, better))
        return estimates

    def _fit_arranged(
        self, model: BatchModel, chunk: Chunk, starts: Starts, worth_rescue: np.ndarray | bool
    ) -> Estimates:
        whole = None
        total = len(chunk.y)
        for rows, arranged, part in model.arrange(chunk):
            if len(rows) == total:
                return self._fit(arranged, part, starts, worth_rescue)
            rescue = np.broadcast_to(worth_rescue, total)[rows]
            estimates = self._fit(arranged, part, starts.pick(rows), rescue)
            whole = trees.store(whole or trees.blank(estimates, total), rows, estimates)
        assert whole is not None
        return whole

    def _fit_globally(self, model: BatchModel, chunk: Chunk, starts: MemberStarts) -> Estimates:
        from jaxfit.engine.members import Members
        from jaxfit.engine.sharing import GlobalFit

        options = self.on_the_side(max_steps=_MEMBER_STEPS, tol=self.options.tol).options
        options = dataclasses.replace(options, absolute_sigma=True)  # The group gives the scatter.

        def fit_alone(chunk: Chunk, starts: Starts, held: Bool[np.ndarray, "p"]) -> Estimates:
            return Driver(options, single=False, held=held).fit(model, chunk, starts)

        members = Members(fit_alone, chunk, starts, self._eps)
        rule = self._rule(model, int(starts.shared.sum()))
        return GlobalFit(members, rule, self.options, model.traits.inexact).run()

    def _fit(
        self, model: BatchModel, chunk: Chunk, starts: Starts, worth_rescue: np.ndarray | bool
    ) -> Estimates:
        ends, estimates = self._finish(model, chunk, starts, stable=False)
        if len(hard := ((ends == ILL_CONDITIONED) & worth_rescue).nonzero()[0]):
            again = self._finish(model, chunk.pick(hard), starts.pick(hard), stable=True)[1]
            again.evaluations[:] += estimates.evaluations[hard]
            estimates = trees.store(estimates, hard, again)
        return estimates

    def stable_epsilon(
        self, model: BatchModel, chunk: Chunk, starts: Starts
    ) -> Float[np.ndarray, "rows members"]:
        """Return 2 over the top curvature at the minimum that the default rule reaches."""
        driver = self.on_the_side(max_steps=MAX_STEPS, tol=None)
        minimum = driver.fit(model, chunk, starts).params
        p = minimum.shape[-1]
        if not p:
            return np.full(minimum.shape[:2], np.nan)
        hessians = driver.measure(ExactHessian, model, chunk, starts.moved_to(minimum), stable=True)
        hessians = np.nan_to_num(hessians).reshape(len(minimum), -1, p, p)
        if isinstance(starts, MemberStarts):
            sizes = np.abs(hessians.diagonal(0, -2, -1))
            arrow = Arrow.of(hessians, sizes, starts.shared, starts.roles.individual, self._eps)
            hessians = arrow.curvature[:, None]
        top = np.linalg.eigvalsh(hessians).max(axis=-1, initial=0)
        return 2 / np.where((top > 0) & np.isfinite(minimum).all(axis=-1), top, np.nan)

    def measure(
        self,
        kernel_of: Callable[[Advance], Kernel],
        model: BatchModel,
        chunk: Chunk,
        at: Starts,
        given: Float[np.ndarray, "rows members size"] | None = None,
        of_points: Callable[[Chunk, int], list[np.ndarray]] | None = None,
        *,
        stable: bool = False,
    ) -> Float[np.ndarray, "rows width"]:
        """Run another kernel at these parameters. Members that have their own get a row each.

        After the bounds, a row's vector holds what is `given` for each member. A kernel that takes
        whole series also gets the arrays `of_points(chunk, points in a tile)`.
        """
        if given is None:
            given = np.zeros((*chunk.series.shape, 0))
        if (alone := at.alone()) is not None:
            given = given.reshape(chunk.series.size, 1, given.shape[-1])
            chunk = chunk.alone()
            at = alone
        bounded = at.as_vectors()
        parts = []
        for rows, arranged_model, arranged in model.arrange(chunk):
            linearised = arranged_model.linearise(arranged, at.pick(rows), False)
            advance, layout, shared = self._prepare(
                arranged_model, linearised, at, stable=stable, whole=bool(of_points)
            )
            kernel = kernel_of(advance)
            size = layout.rows_at_once(arranged.length)
            for first in range(0, len(rows), size):
                some = slice(first, first + size)
                index = rows[some]
                extra = given[index]
                if of_points is not None:
                    arrays = of_points(trees.pick(arranged, some), layout.tile)
                    extra = np.concatenate([extra, *arrays], axis=-1)
                vectors = [bounded[index], extra.reshape(len(index), extra[0].size)]
                points = trees.pick(linearised, some)
                parts.append((index, layout.run(kernel, shared, vectors, points)))
        rows, results = trees.join(parts)
        return results[as_slice(np.argsort(rows))]

    def on_the_side(self, *, max_steps: int, tol: float | None) -> "Driver":
        """Return a driver for work that the caller does not see: by the default rule, untraced."""
        options = dataclasses.replace(
            self.options,
            step=None,
            max_steps=max_steps,
            tol=tol,
            max_evaluations=MOST,
            trace=False,
            gradient_tol=0.0,
        )
        other = Driver(options, self.single)
        other._widest = self._widest
        return other

    @property
    def _eps(self) -> float:
        return float(np.finfo(self.options.precision).eps)

    def _rule(self, model: BatchModel, p: int) -> StepRule:
        """Return the rule for `p` parameters, with its settings as data."""
        if self.options.step is None:
            return default_as_data(self.options.precision, model.bounded)
        if p not in self._rules:
            step = self.options.step
            if model.runs_in_python and isinstance(step, Entrant):  # Its rivals may never need it.
                step = step.rivals[step.place]
            self._rules[p] = as_data(step, p, self.options.precision)
        return self._rules[p]

    def _design(self, model: BatchModel, chunk: Chunk) -> linear.Design | None:
        """Factor the columns, if the rows are lone series that share them."""
        shared = jax.tree.map(distinct_rows, (chunk.predictors, chunk.sigma))
        arrays = jax.tree.leaves(shared)
        options = self.options
        plain = options.loss == "linear" and not (options.trace or options.coloured)
        if not plain or any(x.shape[:2] != (1, 1) for x in arrays):
            return None
        if not model.traits.pointwise:
            return None
        key = b"".join(x.tobytes() for x in arrays)
        with self._factoring:
            if key not in self._designs:
                self._designs.clear()
                t, sigma = jax.tree.map(lambda x: x[0, 0], shared)
                self._designs[key] = linear.factor(model, t, sigma)
            return self._designs[key]

    def _prepare(
        self, model: BatchModel, chunk: Chunk, starts: Starts, *, stable: bool, whole: bool = False
    ) -> Whole:
        """Return the kernel, how to run it, and what its rows share."""
        options = self.options
        dtype = self.options.precision
        p = starts.params.shape[1]
        rule = self._rule(model, p)
        traits = model.traits
        pointwise = traits.pointwise
        on_cpu = current_device().platform == "cpu"
        vmapped = None
        tile = (Vmapped if whole else OneByOne).tile_for(chunk.length, pointwise=pointwise)
        # Matrix products over a whole series are quicker outside one function, unless small.
        apart = traits.shares_shape or (whole and tile * (p + model.width(p)) > _MOST_INLINE)
        if apart or not (on_cpu and can_be_one_function(programs_in(model.sized(tile), rule))):
            vmapped = Vmapped.of(chunk, pointwise=pointwise, single=self.single, on_cpu=on_cpu)
            tile = vmapped.tile
        elif stable and pointwise and model.width(p) > _SHORT_FACTOR:
            # Each tile is factored together with a square as wide as the model.
            tile = 2 ** (4 * model.width(p)).bit_length()
        sized = model.sized(tile)
        number: Any = np.array  # The program reads these as its own scalars.
        shared = Shared(
            least_passes=number(0, np.int32),
            passes=number(0, np.int32),
            model=sized,
            rule=rule,
            limits=options.limits,
            f_scale=number(options.f_scale, dtype),
            absolute_sigma=number(options.absolute_sigma, bool),
        )
        kernel = _kernel(
            shared=Packing.of(shared),
            m=sized.width(p),
            p=p,
            members=chunk.y.shape[1],
            dtype=dtype,
            loss=options.loss,
            stable=stable,
            traced=bool(options.trace),
            boxed=starts.box is not None,
            for_sharing=self._held is not None,
        )
        layout = vmapped or OneByOne.of(kernel.members, chunk.length, tile, kernel.width)
        return Whole(kernel=kernel, layout=layout, shared=pack_on_host(shared))

    def _finish(
        self, model: BatchModel, chunk: Chunk, starts: Starts, *, stable: bool
    ) -> tuple[Int[np.ndarray, "rows"], Estimates]:
        """Return how each row's loop ended, and its estimates."""
        logs: list[tuple[Indices, Log]] = []
        vectors = starts.as_vectors(self._held)
        if pool := self._pool(model, chunk, starts, logs, stable=stable):
            ends, estimates = pool.finish(chunk, vectors)
        else:
            whole = self._prepare(model, chunk, starts, stable=stable)
            ends, estimates = whole.finish(model, chunk, starts, vectors, logs)
        if logs:
            path = path_of(logs, len(ends), with_coefficients=self.options.trace_coefficients)
            estimates = estimates._replace(path=path)
        return ends, estimates

    def _pool(
        self, model: BatchModel, chunk: Chunk, starts: Starts, logs: list, *, stable: bool
    ) -> "Pool | None":
        """Return the split programs, if they suit this fit."""
        options = self.options
        rule = self._rule(model, starts.params.shape[1])
        # Python calls the split programs for every pass, so they suit a rule that takes few.
        if type(rule) is not LevenbergMarquardt or not model.is_often_new or chunk.y.shape[1] > 1:
            return None
        from jaxfit.engine.split.choosing import choose_pool

        return choose_pool(
            model,
            chunk,
            starts,
            options,
            rule,
            stable=stable,
            for_sharing=self._held is not None,
            single=self.single,
            widest=self._widest,
            logs=logs if options.trace else None,
        )
