"""Choose how many lanes, and which layout of the points, suit a chunk."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfit.core.model import Model
from jaxfit.core.rule import StepRule
from jaxfit.core.slopes import Partials
from jaxfit.core.tiles import Points
from jaxfit.engine.cache.compiling import can_be_one_function
from jaxfit.engine.cache.staging import programs_in
from jaxfit.engine.contract import BatchModel
from jaxfit.engine.layout import OneByOne, Vmapped
from jaxfit.engine.options import Options
from jaxfit.engine.packing import Packing, pack_on_host
from jaxfit.engine.split.design import known_design
from jaxfit.engine.split.pool import Pool
from jaxfit.engine.split.stages import Shape
from jaxfit.engine.split.table import Settings
from jaxfit.engine.starts import Starts
from jaxfit.engine.workers import current_device
from jaxfit.inputs.chunk import Chunk

# Not a power of two, which would crowd a row's numbers into a few sets of the processor's cache.
_LANES = 80
# Programs with many lanes run far faster, and take a few seconds longer to compile. They are for
# chunks with at least this many numbers in their rows' small matrices.
_LEAST_ALGEBRA = 5000
# Padding would be much of the work on series this short, so their tile is a few vectors.
_TINY = 24
_VECTOR = 8
# What a table holds at most: blocks, rows if they are not in lanes, and points.
_BLOCKS = 26
_ROWS = 512
_POINTS = 2**18


class _Facts(NamedTuple):
    """What follows from a sized model alone."""

    packing: Packing[Model]
    numbers: Float[np.ndarray, "size"]
    dependence: tuple[tuple[bool, ...], ...]
    linked: Bool[np.ndarray, "p p"]
    gives_a_small_matrix: bool


@functools.lru_cache(maxsize=16)  # A loop of calls would take longer over these than its points.
def _facts_of(sized: Model, p: int) -> _Facts:
    dependence = sized.dependence(p)
    partials = Partials.of(dependence)
    return _Facts(
        packing=Packing.of(sized),
        numbers=pack_on_host(sized),
        dependence=tuple(map(tuple, dependence.tolist())),
        linked=partials.linked,
        gives_a_small_matrix=p > 0 and partials.are_few,
    )


def choose_pool(
    model: BatchModel,
    chunk: Chunk,
    starts: Starts,
    options: Options,
    rule: StepRule,
    *,
    stable: bool,
    for_sharing: bool,
    single: bool,
    widest: dict[tuple[Shape, int], int],
    logs: list | None,
) -> Pool | None:
    """Return None if a pass would not give a small matrix.

    Each shape and tile keeps the `widest` lanes that it has had, as those programs are at hand.
    """
    p = starts.params.shape[1]
    pointwise = model.traits.pointwise
    on_cpu = current_device().platform == "cpu"
    tile = OneByOne.tile_for(chunk.length, pointwise=pointwise)
    if pointwise and chunk.length <= _TINY:
        tile = -(-chunk.length // _VECTOR) * _VECTOR
    sized = model.sized(tile)
    vmapped = None
    if not (on_cpu and can_be_one_function(programs_in(sized))):
        vmapped = Vmapped.of(chunk, pointwise=pointwise, single=single, on_cpu=on_cpu)
        tile = vmapped.tile
        sized = model.sized(tile)
    facts = _facts_of(sized, p)
    if not facts.gives_a_small_matrix:
        return None
    dtype = options.precision
    shape = Shape(
        m=sized.width(p), p=p, dtype=dtype, boxed=starts.box is not None, loss=options.loss
    )

    tiles = max(_POINTS // tile, 1)
    while tiles * tile < chunk.length:
        tiles *= 8  # Memory that is never written costs nothing.
    is_large = len(chunk.y) * (shape.m + p) ** 2 >= _LEAST_ALGEBRA
    lanes = _LANES if is_large and chunk.length * _LANES <= _POINTS else 1
    at_once = vmapped and vmapped.block
    if vmapped is not None and not on_cpu:
        lanes = vmapped.capacity
    lanes = widest[shape, tile] = max(lanes, widest.get((shape, tile), 1))
    capacity = _ROWS if lanes == 1 else _BLOCKS * lanes
    if not on_cpu:
        capacity = tiles = at_once = lanes

    number: Any = np.array  # The programs read these as their own scalars.
    settings = Settings(
        minus_zero=number(-0.0),
        rows=number(0, np.int32),
        spacing=number([0] * (3 + len(jax.tree.leaves(chunk.predictors))), np.int32),
        rule=rule,
        limits=options.limits,
        f_scale=number(options.f_scale, dtype),
        absolute_sigma=number(options.absolute_sigma, bool),
        stable=number(stable),
        linked=number(facts.linked),
        idle=sized.idle(p),  # type: ignore[arg-type]
    )
    scalar = number(0.0)
    points = Points(t=jax.tree.map(lambda _: scalar, chunk.predictors), y=scalar, weight=scalar)
    design = known_design(
        shape=shape,
        model=facts.packing,
        settings=Packing.of(settings),
        points=Packing.of(points),
        traits=sized.traits,
        dependence=facts.dependence,
        stable=stable,
        for_sharing=for_sharing,
        layout=OneByOne(members=1, tile=tile, tiles=tiles, capacity=capacity),
        lanes=lanes,
        at_once=at_once,
        on_cpu=on_cpu,
    )
    return Pool(design=design, settings=settings, numbers=facts.numbers, logs=logs)
