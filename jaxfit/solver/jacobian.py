"""The derivatives of a model's columns by its parameters, leaving out those that are zero."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfit.solver import small
from jaxfit.solver.columns import MAX_FUSED_WIDTH, Columns, take
from jaxfit.solver.terms import Terms
from jaxfit.solver.types import Coefficients, LooseParams, Params, Samples, Scalar

WeightedTerms: TypeAlias = Callable[[LooseParams], Terms]
"""Gives the weighted columns, with the weighted data that they are to explain as the offset."""

# Up to this many parameters are each differentiated by a trace of their own, which skips the terms
# that a parameter does not move. With more, the traces cost more than they save.
_MAX_LOOSE = 8
# A Gram matrix of this many columns and derivatives is cheap, however few the parameters are.
_FEW = 14


class Partials(NamedTuple):
    """The derivatives that are not zero, as pairs of a term and a parameter.

    Term m is the offset.
    """

    terms: Int[np.ndarray, "q"]
    params: Int[np.ndarray, "q"]
    dependence: Bool[np.ndarray, "m+1 p"]
    at_once: bool
    """Whether to take all the derivatives in one pass, since each pass would repeat an integration.
    """

    @classmethod
    def of(cls, dependence: Bool[np.ndarray, "m+1 p"], *, at_once: bool = False) -> "Partials":
        """List the derivatives that a model's `dependence` allows."""
        terms, params = np.nonzero(dependence)
        return cls(terms=terms, params=params, dependence=dependence, at_once=at_once)

    @property
    def are_few(self) -> bool:
        """Whether one pass with every derivative costs less than first finding the coefficients."""
        m = len(self.dependence) - 1
        p = self.dependence.shape[1]
        size = m + len(self.terms)
        return m + p <= MAX_FUSED_WIDTH and size <= max(1.5 * (m + p), _FEW)

    @property
    def are_loose(self) -> bool:
        """Whether the parameters are few enough to be differentiated one scalar at a time."""
        p = self.dependence.shape[1]
        return (
            len(self.dependence) - 1 + p <= MAX_FUSED_WIDTH and p <= _MAX_LOOSE and not self.at_once
        )

    @property
    def linked(self) -> Bool[np.ndarray, "p p"]:
        """Which parameters act on the same terms, directly or by way of others."""
        linked = self.dependence.T @ self.dependence | np.eye(self.dependence.shape[1], dtype=bool)
        while ((wider := linked @ linked) != linked).any():
            linked = wider
        return linked

    def sizes(self, of_terms: Float[Array, "m"]) -> Params:
        """Add up the sizes of the terms that move with each parameter. An offset has no size."""
        moved = self.linked @ self.dependence.T
        total = small.times(jnp.asarray(moved[:, :-1], of_terms.dtype), of_terms)
        return jnp.where(moved[:, -1], jnp.inf, total)

    def evaluate(self, weighted: WeightedTerms, params: Params) -> tuple[Terms, list[Samples]]:
        """Return the terms and these derivatives. Parameters that share no term move together."""
        if self.at_once and len(params):
            return self._evaluate_at_once(weighted, params)
        by_param = {}
        terms = None
        loose = list(params)
        for together in self._groups():
            terms, moved = along(weighted, loose, together)
            for j in together:
                by_param[j] = [*moved.columns, moved.offset]
        pairs = zip(self.terms, self.params, strict=True)
        return terms or weighted(loose), [by_param[j][term] for term, j in pairs]

    def _evaluate_at_once(
        self, weighted: WeightedTerms, params: Params
    ) -> tuple[Terms, list[Samples]]:
        ways = np.array([np.isin(range(len(params)), group) for group in self._groups()])
        push = jax.vmap(lambda way: jax.jvp(weighted, (params,), (way,)), out_axes=(None, 0))
        terms, moved = push(ways.astype(params.dtype))
        by_term = [*moved.columns, moved.offset]
        pairs = zip(self.terms, ways.argmax(axis=0)[self.params], strict=True)
        return terms, [by_term[term][way] for term, way in pairs]

    def mixture(self, coefficients: Coefficients) -> Float[Array, "q+1 p+1"]:
        """Return the matrix that sums the derivatives into the Jacobian, and keeps the residual."""
        m = len(coefficients)
        p = self.dependence.shape[1]
        factors = jnp.concatenate([-coefficients, jnp.ones(1, coefficients.dtype)])
        chosen = np.append(self.params, p)[:, None] == np.arange(p + 1)
        return jnp.where(chosen, take(factors, np.append(self.terms, m))[:, None], 0)

    def jacobian(
        self, weighted: WeightedTerms, params: LooseParams, coefficients: Coefficients
    ) -> tuple[Columns, Columns, Samples]:
        """Return the columns, the Jacobian of these coefficients' residual, and that residual."""

        def residual(params: LooseParams) -> tuple[Columns, Samples]:
            terms = weighted(params)
            return terms.columns, terms.value(-coefficients)

        p = len(params)
        if self.are_loose:
            # Taken one scalar at a time, a derivative skips the terms that do not depend on it.
            each = [along(residual, list(params), [j]) for j in range(p)]
            columns, values = each[0][0] if p else residual([])
            return columns, [moved[1] for _, moved in each], values
        params = jnp.asarray(params)
        if p and 2 * len(self._groups()) <= p and not self.dependence[-1].any():
            return self._jacobian_by_groups(weighted, params, coefficients)
        push = jax.vmap(lambda way: jax.jvp(residual, (params,), (way,)), out_axes=(None, 0))
        (columns, values), (_, jacobian) = push(jnp.eye(p, dtype=params.dtype))
        return columns, jacobian, values

    def _jacobian_by_groups(
        self, weighted: WeightedTerms, params: Params, coefficients: Coefficients
    ) -> tuple[Columns, Columns, Samples]:
        """Differentiate in one pass each group of parameters that share no column."""
        groups = self._groups()
        rows = []
        for group in groups:
            way = np.isin(np.arange(len(params)), group).astype(params.dtype)
            terms, moved = jax.jvp(weighted, (params,), (way,))
            moves = self.dependence[:-1, group].T
            # List the columns that each parameter moves. The padding gets a share of zero.
            places = np.argsort(~moves, axis=1, kind="stable")[:, : max(moves.sum(axis=1).max(), 1)]
            shares = jnp.where(np.take_along_axis(moves, places, 1), take(-coefficients, places), 0)
            parts = take(jnp.asarray(moved.columns), places) * shares[..., None]
            rows.append(functools.reduce(lax.add, jnp.unstack(parts, axis=1)))
        jacobian = jnp.concatenate(rows)
        if rows[1:]:
            jacobian = take(jacobian, np.argsort(np.concatenate(groups)))
        return terms.columns, jacobian, terms.value(-coefficients)

    def _groups(self) -> list[list[int]]:
        """Gather the parameters into groups, within which no two move the same term."""
        groups: list[list[int]] = []
        for j, moves in enumerate(self.dependence.T):
            apart = (group for group in groups if not self.dependence[moves][:, group].any())
            if (group := next(apart, None)) is None:
                groups.append([j])
            else:
                group.append(j)
        return groups


def along(function: Callable, params: list[Scalar], places: list[int]) -> tuple:
    """Return a function's result, and how it moves as the parameters at these places all rise."""

    def varied(*values: Scalar) -> object:
        given = dict(zip(places, values, strict=True))
        return function([given.get(j, value) for j, value in enumerate(params)])

    values = [params[j] for j in places]
    return jax.jvp(varied, values, [value.dtype.type(1) for value in values])
