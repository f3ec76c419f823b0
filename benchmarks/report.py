"""Time things, and print the results as Markdown."""

import os
import subprocess
import sys
import time


def timed(function, clock=time.perf_counter):
    """Return a function's result and the seconds that it took."""
    began = clock()
    return function(), clock() - began


def race(functions, rounds=3, clock=time.perf_counter):
    """Return each function's result and least time. They take turns, so noise hits all alike."""
    runs = [[timed(function, clock) for function in functions] for _ in range(rounds)]
    return [(own[-1][0], min(seconds for _, seconds in own)) for own in zip(*runs, strict=True)]


def process(*arguments, cache):
    """Run a fresh Python, and return its output."""
    environment = os.environ | {"JAXFIT_CACHE": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # Without bytecode, JAX imports slowly.
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    if done.returncode:
        raise AssertionError(done.stderr.decode())
    return done.stdout


def print_table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def print_machine():
    import jax

    from jaxfit.batch.workers import cores

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {cores()} cores\n")
