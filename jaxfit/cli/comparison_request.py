"""The options that `compare` adds, and the problems that it is to run."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated

from typer import Argument

from jaxfit.cli.request import FitRequest, option, say
from jaxfit.extras import require
from jaxfit.results.result import Fit

_comparing = functools.partial(option, "Comparison")
_WITHOUT_A_FILE = "file", "step", "max_steps", "format", "output", "plot"


@dataclasses.dataclass(frozen=True)
class ComparisonRequest(FitRequest):
    """Each field is an option of the command line."""

    file: Annotated[
        str, Argument(metavar="[FILE]", help="As for fit. Without it, the standard problems.")
    ] = ""
    report: Annotated[Path | None, _comparing("FILE", "Write an HTML page.", "--report")] = None
    eliminate: Annotated[
        bool, _comparing(None, "Whether linear parameters are eliminated, as they are by default.")
    ] = True
    seed: Annotated[int, _comparing("N", "Of the starts and the tuning: 0 by default.")] = 0
    tolerance: Annotated[
        float, _comparing("SHARE", "How near the lowest SSE counts as solved: 1e-5 by default.")
    ] = 1e-5
    budget: Annotated[int | None, _comparing("N", "The most evaluations of a run.")] = None
    starts: Annotated[int, _comparing("N", "For each standard problem: 100 by default.")] = 100
    problem: Annotated[
        list[str] | None, _comparing("NAME", "Only this standard problem; may be repeated.")
    ] = None
    nist: Annotated[Path | None, _comparing("FOLDER", "Add NIST's problems.", "--nist")] = None

    def fitters(self) -> Callable[..., Fit] | Mapping[str, Callable[..., Fit]]:
        """Check the options, and return the file's fit or the standard problems."""
        if self.report:
            require("matplotlib", "plot")
        if not self.file:
            return self._standard()
        self._refuse(
            ("starts", "problem", "nist"), "is for the standard problems; expected no FILE"
        )
        if not (self.eliminate or self.model):
            raise ValueError("--no-eliminate is given for sinusoids; expected --model")
        fitter = self.fitter()
        if not (self.period or self.start):
            flag = "--start" if self.model else "--period"
            say(f"without {flag} the rules start at the minimum that the search finds")
        return fitter

    @property
    def _outputs(self) -> dict[str, Path | None]:
        return super()._outputs | {"--report": self.report}

    def _standard(self) -> Mapping[str, Callable[..., Fit]]:
        from jaxfit.problems.collection import standard  # No other command waits for these.

        names = [x.name for x in dataclasses.fields(FitRequest) if x.name not in _WITHOUT_A_FILE]
        self._refuse(names, "is given without a FILE; expected one")
        self._check_outputs()
        problems = standard(self.starts, self.seed, nist=self.nist)
        by_lower = {name.lower(): name for name in problems}
        for name in self.problem or ():
            if name.lower() not in by_lower:
                raise ValueError(f"--problem is {name!r}; expected one of: {'; '.join(problems)}")
        chosen = [by_lower[name.lower()] for name in self.problem or problems]
        say(f"{len(chosen)} standard problems; each compiles for some seconds, the first time")
        return {
            name: functools.partial(problems[name], max_steps=self.max_steps) for name in chosen
        }
