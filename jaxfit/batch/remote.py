"""Send tasks to a user's executor or Dask cluster."""

import pickle
from collections.abc import Callable
from concurrent import futures

import jax

from jaxfit.batch.options import Executor
from jaxfit.batch.workers import Outcome, Work, cores


class Remote:
    """Workers behind a `concurrent.futures.Executor`, which stays the caller's to shut down."""

    def __init__(self, executor: Executor) -> None:
        if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
            self.count = max(sum(executor.nthreads().values()), 2)
            executor = executor.get_executor(pure=False)
        elif callable(getattr(executor, "submit", None)):
            self.count = getattr(executor, "_max_workers", None) or max(cores(), 8)
        else:
            raise TypeError(
                f"executor is {executor!r}; expected a concurrent.futures.Executor or a Dask client"
            )
        context = getattr(executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise ValueError(
                "executor forks its workers, which deadlocks JAX; expected ProcessPoolExecutor("
                "mp_context=multiprocessing.get_context('spawn'))"
            )
        self._executor = executor

    def submit(self, load: Callable[[], Work[Outcome]]) -> futures.Future[Outcome]:
        if isinstance(self._executor, futures.ThreadPoolExecutor):
            return self._executor.submit(load())
        import cloudpickle  # Unlike pickle, it can send lambdas and Optax optimizers.

        return self._executor.submit(_run_pickled, cloudpickle.dumps(load()))

    def close(self) -> None:
        """Leave the executor open."""


def _run_pickled(work: bytes) -> object:
    with jax.enable_x64(True):  # Outside it, a model's float64 JAX arrays would be narrowed.
        return pickle.loads(work)()
