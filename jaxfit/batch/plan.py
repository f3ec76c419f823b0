"""Cut a batch into tasks whose shapes fall in a few buckets, as each new shape compiles again."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfit.batch.workers import on_cpu
from jaxfit.io.arrays import Indices, bucket, is_repeated
from jaxfit.io.containers import Data

# The most rows of one task on a CPU. Python takes about a millisecond for each task, whatever its
# size, which is then little beside the fits.
_MOST_ROWS = 2**14

# The most points of one task, which bounds its memory. Slow series share lanes only within a task.
_TASK_POINTS = 2**19
_ACCELERATOR_TASK_POINTS = 2**21
# The fewest points of one task. Smaller tasks are mostly Python, in which threads only wait for
# each other and a card is idle.
_LEAST_TASK_POINTS = 2**12
_ACCELERATOR_LEAST_TASK_POINTS = 2**19
# A series is padded to at least twice this length, as a shorter one costs as much anyway.
_SHORTEST = 32


class Task(NamedTuple):
    """The series to fit together, by index. An index of -1 pads a group to its bucket."""

    series: Int[np.ndarray, "rows members"]
    length: int


def padded_lengths(lengths: Indices) -> Indices:
    """Choose a length for each series. Mixed lengths get coarse buckets, for fewer tasks."""
    if _are_equal(lengths):
        return lengths if lengths[0] else lengths + 1
    return bucket(np.maximum(lengths, 2 * _SHORTEST), 1)


def task_points() -> int:
    """Return the most points of one task."""
    return _TASK_POINTS if on_cpu() else _ACCELERATOR_TASK_POINTS


def count_rows(groups: Data, shape: tuple[int, ...]) -> int:
    """Return the number of fits to make."""
    codes = group_codes(groups, shape)
    return math.prod(shape) if codes is None else int(codes.max(initial=0)) + 1


def group_codes(groups: Data, shape: tuple[int, ...]) -> Indices | None:
    """Number the distinct labels, if there are any, in order of appearance."""
    if groups is None:
        return None
    labels = np.fromiter(groups, object) if isinstance(groups, list) and len(shape) == 1 else groups
    labels = np.asarray(labels, object)
    if labels.shape != shape:
        raise ValueError(f"groups has shape {labels.shape}; expected one label a series: {shape}")
    codes: dict[object, int] = {}
    return np.array([codes.setdefault(label, len(codes)) for label in labels.flat], int)


def is_brief(lengths: Indices, effort: float) -> bool:
    """Whether the whole batch is too little work to share out."""
    return len(lengths) < _LEAST_TASK_POINTS and lengths.sum() * effort <= _LEAST_TASK_POINTS


def plan(lengths: Indices, groups: Indices | None, workers: int, effort: float = 1) -> list[Task]:
    """Split the batch evenly over the workers. `effort` is the work as a multiple of one fit's."""
    classes = _alone(lengths) if groups is None else _in_groups(lengths, groups)
    least = _LEAST_TASK_POINTS if on_cpu() else _ACCELERATOR_LEAST_TASK_POINTS
    tasks = []
    for index, length in classes:
        work = index.size * length * effort
        needed = math.ceil(work / task_points())
        if on_cpu():
            needed = max(needed, math.ceil(len(index) * min(effort, 1) / _MOST_ROWS))
        worthwhile = max(int(work // least), needed)
        count = min(-(-needed // workers) * workers, worthwhile, len(index))
        tasks += [
            Task(part, length) for part in (np.array_split(index, count) if count > 1 else [index])
        ]
    return tasks


def _are_equal(lengths: Indices) -> bool:
    return is_repeated(lengths) or lengths.min() == lengths.max()


def _alone(lengths: Indices) -> list[Task]:
    if _are_equal(lengths):
        return [Task(np.arange(len(lengths))[:, None], int(lengths[0]))]
    return [Task(np.argwhere(lengths == n), int(n)) for n in np.unique(lengths)[::-1]]


def _in_groups(lengths: Indices, groups: Indices) -> list[Task]:
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    shapes = np.stack([bucket(sizes, 2), np.maximum.reduceat(lengths[order], starts)], axis=1)
    classes = []
    for members, length in np.unique(shapes, axis=0):
        chosen = np.flatnonzero(np.all(shapes == (members, length), axis=1))
        place = np.arange(members)
        present = place < sizes[chosen, None]
        index = np.where(present, order[np.where(present, starts[chosen, None] + place, 0)], -1)
        classes.append(Task(index, int(length)))
    return classes
