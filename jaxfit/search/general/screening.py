"""Score many starts by the SSE at their best coefficients, with no derivatives.

The columns of a start that all rows share are evaluated once, and meet every row in one matrix
product.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfit.batch.options import Options
from jaxfit.batch.workers import check_cancelled
from jaxfit.functions.user import SampledModel
from jaxfit.io import trees
from jaxfit.io.arrays import one_if_alike
from jaxfit.io.chunk import Chunk, HostPredictors
from jaxfit.search.periods.weighted import Weighted
from jaxfit.solver.loss import POISSON

# The most values of terms, and the most scores, that are worked on at once. They stay in the cache.
_VALUES_AT_ONCE = 2**19
_SCORES_AT_ONCE = 2**15
# A column adds nothing if the other columns leave less than this share of its square, which is
# about what rounding leaves in a Gram matrix.
_DEPENDENT = 1e-11
# Under a loss, each point is compared with the median of itself and this many neighbours on each
# side.
_NEIGHBOURS = 2


class Backdrop(NamedTuple):
    """The terms that stay as they are while others are tried."""

    params: Float[np.ndarray, "#rows p"]
    terms: Bool[np.ndarray, "m+1"]


def screen(
    model: SampledModel,
    chunk: Chunk,
    options: Options,
    starts: Float[np.ndarray, "#rows count p"],
    tried: Bool[np.ndarray, "m+1"],
    backdrop: Backdrop,
    box: Float[np.ndarray, "rows members 2 m"] | None,
) -> Float[np.ndarray, "rows count"]:
    """Return each row's SSE with the `tried` terms at each start, or infinity where they fail."""
    rows, members = chunk.series.shape
    scores = np.zeros((rows * members, starts.shape[1]))
    row_of = np.arange(rows).repeat(members)
    for which, arranged, part in model.arrange(chunk.alone()):
        t = jax.tree.map(lambda x: one_if_alike(x[:, 0]), part.predictors)
        params = _of_rows(backdrop.params, row_of[which])
        fixed_terms = arranged.terms_at(t, params[:, None])[backdrop.terms][:, :, 0]
        series = Residuals.of(part, options, fixed_terms, has_offset=backdrop.terms[-1])
        if box is not None:
            of_series = box.reshape(rows * members, 2, -1)[which]
            series = series._replace(box=one_if_alike(of_series[..., tried[:-1]]))
        scores[which] = _scores(arranged, t, _of_rows(starts, row_of[which]), tried, series)
    total = scores.reshape(rows, members, -1).sum(axis=1)
    # Round the scores, so that starts which differ only by rounding tie in any order of summing.
    fraction, exponent = np.frexp(np.where(np.isnan(total), np.inf, total))
    return np.ldexp(fraction.astype(np.float32), exponent, dtype=float)


class Residuals(NamedTuple):
    """Lone series, less what their backdrop explains."""

    weight: Float[np.ndarray, "#rows n"]
    vectors: Float[np.ndarray, "#rows k n"]
    """An orthonormal basis of the weighted backdrop, times the weights again."""
    residual: Float[np.ndarray, "rows n"]
    """The weighted residual."""
    box: Float[np.ndarray, "#rows 2 j"] | None = None

    @classmethod
    def of(
        cls, chunk: Chunk, options: Options, fixed_terms: np.ndarray, *, has_offset: bool
    ) -> "Residuals":
        weight = one_if_alike(weights_of(chunk, options))
        return cls.beside(fixed_terms, chunk.y[:, 0], weight, has_offset=has_offset)

    @classmethod
    def beside(
        cls, fixed_terms: np.ndarray, y: np.ndarray, weight: np.ndarray, *, has_offset: bool
    ) -> "Residuals":
        """Project the `fixed_terms` out of `y`.

        With `has_offset`, the last of them is subtracted.
        """
        fixed_terms = np.nan_to_num(fixed_terms, posinf=0, neginf=0)
        y = np.where(weight > 0, y, 0)
        if has_offset:
            y = y - fixed_terms[-1]
            fixed_terms = fixed_terms[:-1]
        weighted = Weighted(
            t=np.zeros(0),
            weight=np.broadcast_to(weight, y.shape)[:, None],
            y=(y * weight)[:, None],
            unit=np.zeros(0),
        )
        heaviest = _normalised(weight)[1][:, None]
        residual, basis = weighted.without(
            [(_normalised(x)[0] / heaviest)[:, None] for x in fixed_terms]
        )
        return cls(weight=weight, vectors=basis[:, 0] * weight[:, None], residual=residual[:, 0])


def weights_of(chunk: Chunk, options: Options) -> Float[np.ndarray, "rows n"]:
    """Return weights under which least squares is roughly the loss."""
    y = chunk.y[:, 0]
    weight = 1 / chunk.sigma[:, 0]
    usable = np.isfinite(sum((x[:, 0] for x in jax.tree.leaves(chunk.predictors)), y + weight)) & (
        weight > 0
    )
    if options.loss != "linear":
        padded = np.pad(
            np.where(usable, y, np.nan),
            ((0, 0), (_NEIGHBOURS,) * 2),
            "constant",
            constant_values=np.nan,
        )
        around = np.sort(np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1, 1))
        middle = np.isfinite(around).sum(axis=-1, keepdims=True) // 2
        median = np.take_along_axis(around, middle, -1)[..., 0]
        if options.loss == POISSON:
            weight = 1 / np.sqrt(1 + np.abs(median + y) / 2)
        else:
            weight = weight / np.hypot(1, (y - median) * weight / options.f_scale)
    return np.where(usable, weight, 0)


def _scores(
    model: SampledModel,
    t: HostPredictors,
    starts: Float[np.ndarray, "#rows count p"],
    tried: Bool[np.ndarray, "m+1"],
    series: Residuals,
) -> Float[np.ndarray, "rows count"]:
    rows, n = series.residual.shape
    count = starts.shape[1]
    is_shared = all(len(x) == 1 for x in jax.tree.leaves((t, starts)))
    at_once = max(_VALUES_AT_ONCE // (len(tried) * n), 1)
    width = min(count, at_once)
    height = max((_SCORES_AT_ONCE if is_shared else at_once) // width, 1)
    scores = np.empty((rows, count))
    for across in (slice(k, k + width) for k in range(0, count, width)):
        terms = None
        for down in (slice(k, k + height) for k in range(0, rows, height)):
            check_cancelled()
            if terms is None or not is_shared:
                terms = _Terms.of(model.terms_at(*_of_rows((t, starts[:, across]), down)), tried)
            scores[down, across] = terms.sse(_of_rows(series, down))
    return scores


class _Terms(NamedTuple):
    """Columns that are at most 1 in size, and perhaps an offset after them."""

    values: list[Float[np.ndarray, "#rows count n"]]
    sizes: list[Float[np.ndarray, "#rows count"]]
    """What each column was divided by."""
    undefined: Float[np.ndarray, "#rows count n"] | None

    @classmethod
    def of(cls, terms: Float[np.ndarray, "m+1 #rows count n"], tried: np.ndarray) -> "_Terms":
        terms = terms[tried]
        undefined = None
        if not (finite := np.isfinite(terms)).all():
            terms[~finite] = 0
            undefined = 1.0 - finite.all(axis=0)
        pairs = list(map(_normalised, terms[: tried[:-1].sum()]))
        return cls(
            values=[column for column, _ in pairs] + list(terms[len(pairs) :]),
            sizes=[size for _, size in pairs],
            undefined=undefined,
        )

    def sse(self, series: Residuals) -> Float[np.ndarray, "rows count"]:
        """Factor the inner products as `L D L'`, with the data last. The last pivot is the SSE."""
        m = len(self.sizes)
        matrix, squares = self._products(series)
        ratios: dict[tuple[int, int], np.ndarray] = {}
        for j in range(m):
            pivot = matrix[j, j]
            inverse = np.where(pivot > _DEPENDENT * squares[j], 1 / pivot, 0)
            for i in range(j + 1, m + 1):
                ratios[i, j] = matrix[i, j] * inverse
                for k in range(j + 1, i + 1):
                    matrix[i, k] = matrix[i, k] - ratios[i, j] * matrix[k, j]
        sse = np.abs(matrix[m, m])
        if series.box is not None:  # Keep each coefficient within bounds, given the later ones.
            coefficients: dict[int, np.ndarray] = {}
            for j in reversed(range(m)):
                best = ratios[m, j] - sum(ratios[i, j] * b for i, b in coefficients.items())
                lower, upper = (series.box[:, side, j, None] * self.sizes[j] for side in (0, 1))
                coefficients[j] = np.clip(best, lower, upper)
                sse = sse + np.abs(matrix[j, j]) * (coefficients[j] - best) ** 2
        if self.undefined is not None:
            fails = _inner(self.undefined, np.sign(series.weight)[:, None])[..., 0] > 0
            sse = np.where(fails, np.inf, sse)
        return sse

    def _products(self, series: Residuals) -> tuple[dict[tuple[int, int], np.ndarray], list]:
        """Return the inner products after the backdrop, and each column's square before it."""
        m = len(self.sizes)
        squared_weight = series.weight[:, None] ** 2
        residual = (series.residual * series.weight)[:, None]
        along_backdrop = [_inner(x, series.vectors) for x in self.values]
        matrix = {}
        squares = []
        for i, term in enumerate(self.values):
            for j in range(i + 1):
                whole = _inner(term * self.values[j], squared_weight)[..., 0]
                matrix[i, j] = whole - np.einsum("...k,...k", along_backdrop[i], along_backdrop[j])
            squares.append(whole)
        with_data = [_inner(x, residual)[..., 0] for x in self.values]
        total = np.vecdot(series.residual, series.residual)[:, None]
        if len(self.values) > m:  # The offset is taken from the data.
            total = total - 2 * with_data[m] + matrix[m, m]
            with_data = [with_data[j] - matrix[m, j] for j in range(m)]
        return matrix | {(m, j): x for j, x in enumerate([*with_data, total])}, squares


def _inner(
    terms: Float[np.ndarray, "#rows count n"], vectors: Float[np.ndarray, "#rows k n"]
) -> Float[np.ndarray, "#rows count k"]:
    if len(terms) > 1:
        return terms @ vectors.mT
    rows, k, n = vectors.shape
    return (vectors.reshape(-1, n) @ terms[0].T).reshape(rows, k, terms.shape[1]).mT


def _normalised(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.maximum(np.abs(column).max(axis=-1), np.finfo(float).tiny)
    return column / size[..., None], size


def _of_rows(tree: trees.Tree, rows: slice | np.ndarray) -> trees.Tree:
    return jax.tree.map(lambda x: x if len(x) == 1 else x[rows], tree)
