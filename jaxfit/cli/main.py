"""The commands, and their exit codes."""

import contextlib
import dataclasses
import gc
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import numpy as np
import typer

import jaxfit
from jaxfit.cli import demo as demonstration
from jaxfit.cli import output
from jaxfit.cli.comparison_request import ComparisonRequest
from jaxfit.cli.request import FitRequest, say
from jaxfit.cli.rules import BUILT_IN, USUAL, rule_named, rule_or_tuned
from jaxfit.results.function import CurveFit
from jaxfit.results.summary import ambiguity
from jaxfit.results.warning import FitWarning
from jaxfit.study import comparison

SOME_FAILED = 1
COULD_NOT_RUN = 2
INTERRUPTED = 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxfit {jaxfit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Fit sinusoids on a trend, or peaks, decays and sigmoids, to many series.

    Exit codes: 0 all converged; 1 results were written, but some series failed; 2 could not run.
    """


def _command(run: Callable[[Any], bool]) -> None:
    """Register a function of a `FitRequest`, which returns whether every series succeeded."""

    def command(**options: Any) -> None:
        with _reporting():
            succeeded = run(kind(**options))
        raise typer.Exit(0 if succeeded else SOME_FAILED)

    kind = run.__annotations__["request"]
    command.__signature__ = inspect.signature(kind)  # type: ignore[attr-defined]
    command.__annotations__ = {field.name: field.type for field in dataclasses.fields(kind)}
    app.command(run.__name__, help=run.__doc__)(command)


@_command
def fit(request: FitRequest) -> bool:
    """Fit each series in a file, and write a row for each, or for each of its peaks."""
    if len(request.step or ()) > 1:
        raise ValueError("--step is given more than once; to try several, use jaxfit compare")
    step = rule_named(request.step[0]) if request.step else None
    result = request.fitter()(step=step)
    if isinstance(result, CurveFit) and "n_peaks" in result._curve.remarks(result._table):
        columns = result._peak_columns(every_series=True)
        essential = ["peak", "height", "center", "fwhm", "area"]
    else:
        columns = result._columns()
        essential = list(result.values) if request.model else []
    output.write(columns, request.format, request.output, essential)
    for note in filter(None, [ambiguity(result._table), result._note("--noise coloured")]):
        say(note)
    if request.plot:
        output.save_picture(result, request.plot)
        if len(result) > output.MAX_PANELS:
            say(f"the picture shows the first {output.MAX_PANELS} of {len(result):,} series")
    return bool(result.converged.all())


@_command
def compare(request: ComparisonRequest) -> bool:
    """Run several step rules (--step, repeated) on a file, or else on the standard problems."""
    names = request.step or (USUAL if request.file else BUILT_IN)
    rules = {name: rule_or_tuned(name) for name in names}
    result = comparison.compare(
        request.fitters(),
        rules,
        trace=bool(request.report or (request.plot and request.file)),
        eliminate=request.eliminate,
        tolerance=request.tolerance,
        budget=request.budget,
        seed=request.seed,
    )
    is_for_people = output.form_of(request.format, request.output) == "table"
    columns = result._summary() if result.problems and is_for_people else result._columns()
    output.write(columns, request.format, request.output)
    if request.plot:
        output.save_picture(result, request.plot)
    if request.report:
        result.report(request.report)
    # That a rule fails is a finding. Only a file's series that no rule can fit has failed.
    fits = result.fits.values()
    return not request.file or bool(np.any([each.converged for each in fits], axis=0).all())


@app.command()
def demo(series: Annotated[int, typer.Option(min=1, max=10**6, help="How many.")] = 10_000) -> None:
    """Make noisy series, fit them, and print recovery and time."""
    with _reporting():
        print(demonstration.run(series))


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    """Turn warnings and errors into lines on standard error."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {_as_flags(message)}")
            yield
    except BrokenPipeError:  # The reader, such as head, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit from None
    except KeyboardInterrupt:
        say("interrupted")
        os._exit(INTERRUPTED)  # A normal exit would wait for a compilation to end.
    except Exception as error:
        expected = isinstance(error, ValueError | TypeError | ImportError | OSError)
        say(f"error: {_as_flags(error) if expected else repr(error)}")
        raise typer.Exit(COULD_NOT_RUN) from None


def _as_flags(message: object) -> str:
    """Reword the library's advice for the command line."""
    text = re.sub(r"period_range=\((\S+), (\S+?)\)", r"period_range \1 \2", str(message))
    text = text.replace("the result's stable_epsilon()", "the stable_epsilon() that Python reports")
    text = text.replace("Raise max_steps", "Raise --max-steps").replace("time_unit", "--time-unit")
    return text.replace("period_range", "--period-range").replace("fixed_periods", "--fixed-period")


def main() -> None:
    """Run the command line."""
    # What has been imported is never garbage. Looking it over at the exit takes a tenth of a run.
    gc.freeze()
    app(prog_name="jaxfit")
