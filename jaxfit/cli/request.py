"""The options that `fit` and `compare` share, and the data and model that they describe."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Literal, TypeAlias

from typer import Argument, Option
from typer.models import OptionInfo

from jaxfit.api.frames import fit_labelled
from jaxfit.api.sinusoids import fit_sinusoids
from jaxfit.atomic import is_open_as
from jaxfit.batch.options import MAX_STEPS, Noise
from jaxfit.cli.models import read_limits, read_model, read_values
from jaxfit.cli.output import check_picture, promises_another_format
from jaxfit.cli.table import printable
from jaxfit.io.files.roles import Selection
from jaxfit.io.files.series import read_series
from jaxfit.io.files.sheet import Dialect
from jaxfit.io.times import unit_name
from jaxfit.results.result import Fit

Text: TypeAlias = str | None
Texts: TypeAlias = list[str] | None
NumberList: TypeAlias = list[float] | None

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_OF_SINUSOIDS = "period", "fixed_period", "n", "period_range", "harmonics", "share_shape", "trend"
# From Python 3.14 an annotation cannot hold an f-string.
_GIVING_UP = f"When to give up: {MAX_STEPS} by default."


def option(panel: str, metavar: str | None, text: str, *names: str) -> OptionInfo:
    """Describe an option, which `--help` lists in a panel."""
    return Option(*names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_data, _shapes, _modelling, _file, _output = (
    functools.partial(option, panel)
    for panel in ("Data", "Ready-made models", "Sinusoids and steps", "File format", "Output")
)


@dataclasses.dataclass(frozen=True)
class FitRequest:
    """Each field is an option of the command line."""

    file: Annotated[
        str,
        Argument(metavar="FILE", help="Text, Parquet, .xlsx, .npy or .npz; - for standard input."),
    ]
    time: Annotated[
        Text, _data("COL", "The times. COL is a name, or a position from 1.", "--time")
    ] = None
    value: Annotated[Texts, _data("COL", "A column to fit; may be repeated.", "--value")] = None
    id: Annotated[Texts, _data("COL", "Tells series apart; may be repeated.", "--id")] = None
    group: Annotated[
        Text, _data("COL", "Series that agree in it share what is not linear.", "--group")
    ] = None
    sigma: Annotated[Text, _data("COL", "Standard deviations.", "--sigma")] = None
    layout: Annotated[
        Literal["long", "columns", "rows"] | None, _data(None, "Where the series are.")
    ] = None
    missing: Annotated[
        Texts, _data("VALUE", "Means no data; may be repeated. With none, no number does.")
    ] = None
    time_unit: Annotated[str, _data("UNIT", "Of periods, for dates: days by default.")] = "days"
    model: Annotated[
        Text, _shapes("TEXT", 'In place of sinusoids: "gaussian + polynomial(1)".', "--model")
    ] = None
    bound: Annotated[
        Texts, _shapes("NAME=LOW:HIGH", "Limits; may be repeated.", "--bound", "--bounds")
    ] = None
    fix: Annotated[
        Texts, _shapes("NAME=VALUE", "Hold it; may be repeated.", "--fix", "--fixed")
    ] = None
    start: Annotated[Texts, _shapes("NAME=VALUE", "Any left out are found.", "--start")] = None
    counts: Annotated[bool, _shapes(None, "Fit by Poisson's likelihood.", "--counts")] = False
    period: Annotated[NumberList, _modelling("P", "A starting period; may be repeated.")] = None
    fixed_period: Annotated[NumberList, _modelling("P", "A known period; may be repeated.")] = None
    n: Annotated[Text, _modelling("N|auto", "How many periods to find: 1 by default.", "-n")] = None
    period_range: Annotated[tuple[float, float] | None, _modelling("LO HI", "Where to search.")] = (
        None
    )
    harmonics: Annotated[int, _modelling("H", "Sinusoids for each period: 1 by default.")] = 1
    share_shape: Annotated[
        bool, _modelling(None, "A group shares its amplitudes and phases too.", "--share-shape")
    ] = False
    trend: Annotated[str, _modelling("DEGREE|none", "The polynomial: a line by default.")] = "1"
    noise: Annotated[Noise, _modelling(None, "How errors treat it: auto by default.")] = "auto"
    step: Annotated[Texts, _modelling("NAME", "lm, newton, fixed:1e-5, adam:0.05, ...")] = None
    max_steps: Annotated[int, _modelling("N", _GIVING_UP)] = MAX_STEPS
    encoding: Annotated[Text, _file("NAME", "Such as cp1252.")] = None
    delimiter: Annotated[Text, _file("CHAR", "A character, tab or space.")] = None
    decimal: Annotated[Literal[".", ","] | None, _file(None, "The decimal mark.")] = None
    date_order: Annotated[
        Literal["day-first", "month-first", "none"] | None,
        _file(None, "With none, 20240131 is a number."),
    ] = None
    header: Annotated[int | None, _file("LINE", "The line of names; 0 for none.")] = None
    sheet: Annotated[Text, _file("NAME", "The sheet of a workbook.")] = None
    format: Annotated[
        Literal["table", "csv", "json"] | None,
        _output(None, "By default as the output's suffix says."),
    ] = None
    output: Annotated[Path | None, _output("FILE", "Write results here.", "-o", "--output")] = None
    plot: Annotated[Path | None, _output("FILE", "Save a picture: .png, .svg or .pdf.")] = None

    def fitter(self) -> Callable[..., Fit]:
        """Check the options, read the file, say what was assumed, and return the fit to make."""
        model = self._sinusoids() if self.model is None else self._ready_made(self.model)
        unit = unit_name(self.time_unit)
        self._check_outputs()
        delimiter = _DELIMITERS.get(self.delimiter or "", self.delimiter)
        if delimiter is not None and len(delimiter) != 1:
            raise ValueError(f"--delimiter is {delimiter!r}; expected one character, tab or space")
        values, ids, missing = (tuple(x or ()) for x in (self.value, self.id, self.missing))
        selection = Selection(
            time=self.time,
            values=values,
            ids=ids,
            sigma=self.sigma,
            layout=self.layout,
            group=self.group,
            any_predictor=self.model is not None,
        )
        dialect = Dialect(
            encoding=self.encoding,
            delimiter=delimiter,
            decimal=self.decimal,
            date_order=self.date_order,
            header=self.header,
            sheet=self.sheet,
            missing=missing,
        )
        reading = read_series(self.file, selection, dialect)
        scale = (
            f"in {unit}s"
            if reading.dated
            else "as it is"
            if self.model
            else "in the unit of the times"
        )
        say("; ".join([*reading.assumptions, f"{'x' if self.model else 'periods'} {scale}"]))
        for warning in reading.warnings:
            say(f"warning: {warning}")
        return functools.partial(fit_labelled, reading.series, model, groups=reading.groups)

    def _ready_made(self, text: str) -> Callable[..., Fit]:
        from jaxfit.api.curve_fit import curve_fit  # A fit of sinusoids need not wait for it.

        self._refuse(_OF_SINUSOIDS, "is for sinusoids; expected it without --model")
        model = read_model(text)
        return functools.partial(
            curve_fit,
            model,
            p0=read_values("--start", self.start, model),
            bounds=read_limits(self.bound, model),
            fixed=read_values("--fix", self.fix, model),
            loss="poisson" if self.counts else "linear",
            max_steps=self.max_steps,
            time_unit=self.time_unit,
            noise=self.noise,
            return_fit=True,
        )

    def _refuse(self, names: Iterable[str], reason: str) -> None:
        for name in names:
            if getattr(self, name) not in (getattr(type(self), name), []):
                raise ValueError(
                    f"{'-n' if name == 'n' else '--' + name.replace('_', '-')} {reason}"
                )

    def _sinusoids(self) -> Callable[..., Fit]:
        self._refuse(("bound", "fix", "start", "counts"), "is given without --model; expected both")
        if not all(0 < period < float("inf") for period in self.period or ()):
            raise ValueError(f"--period is {self.period}; expected positive numbers")
        if self.share_shape and self.group is None:
            raise ValueError(
                "--share-shape is set without --group; expected the column that names each group"
            )
        n: int | Literal["auto"] | None = None
        if self.n is not None:
            n = "auto" if self.n == "auto" else _whole("-n", self.n, "auto")
        return functools.partial(
            fit_sinusoids,
            periods=self.period or None,
            fixed_periods=self.fixed_period or (),
            n=n,
            period_range=self.period_range,
            harmonics=self.harmonics,
            trend=None if self.trend.lower() == "none" else _whole("--trend", self.trend, "none"),
            max_steps=self.max_steps,
            time_unit=self.time_unit,
            share_shape=self.share_shape,
            noise=self.noise,
        )

    @property
    def _outputs(self) -> dict[str, Path | None]:
        return {"--output": self.output, "--plot": self.plot}

    def _check_outputs(self) -> None:
        taken = [Path(self.file).resolve()]
        for flag, path in self._outputs.items():
            if path is None:
                continue
            is_input = self.file == "-" and path.is_file() and is_open_as(path, 0)
            if is_input or path.resolve() in taken:
                raise ValueError(f"{flag} {path} would overwrite the input or another output")
            if path.is_dir() or not path.resolve().parent.is_dir():
                raise ValueError(f"{flag} is {path}; expected a file in a folder that exists")
            taken.append(path.resolve())
        if self.output and promises_another_format(self.output):
            raise ValueError(f"--output is {self.output}; expected a .csv, .json or .txt file")
        if self.plot:
            check_picture(self.plot)


def say(message: str) -> None:
    """Write one line to standard error."""
    print(f"jaxfit: {printable(message)}", file=sys.stderr)


def _whole(flag: str, text: str, word: str) -> int:
    if not text.isdecimal():
        raise ValueError(f"{flag} is {text!r}; expected a whole number or {word}")
    return int(text)
