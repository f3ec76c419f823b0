"""Read the text of `--model`, and the values that go with it by name. Nothing in them is run."""

import difflib
import functools
import math
import operator
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from jaxfit.components.model import Model
from jaxfit.components.parameters import matching
from jaxfit.components.peaks import MOST_PEAKS
from jaxfit.components.shapes import SHAPES, from_recipe
from jaxfit.components.shapes.baselines import MAX_COEFFICIENTS, MAX_DEGREE

KINDS = {re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): name for name in SHAPES}
del KINDS["gaussian2d"]  # A file's series have one predictor.

_TOKEN = re.compile(r"\w[\w-]*|'\w*'|\"\w*\"|\S|$")
_MOST_TERMS = 50
_PEAK_KINDS = [kind for kind, name in KINDS.items() if SHAPES[name].ordered_by == "center"]
# The kinds that take a number: its name, an example, and the values that it may have.
_NUMBERS = {
    "polynomial": ("degree", 1, range(MAX_DEGREE + 1)),
    "spline": ("number of coefficients", 8, range(1, MAX_COEFFICIENTS + 1)),
}


class _Term(NamedTuple):
    kind: str
    number: tuple[int, ...]
    prefix: str | None
    peaks: int | str | None = None
    """For several of that kind: their number, or "auto"."""

    def shape(self, prefix: str) -> Model:
        recipe = KINDS[self.kind], *self.number, prefix
        return from_recipe(recipe if self.peaks is None else ("Peaks", recipe, self.peaks))


def read_model(text: str) -> Model:
    """Read terms such as `gaussian(a_)`, `peaks(voigt)` and `polynomial(1)`, joined by `+`.

    Where their names would clash, those without a prefix get one: `gaussian1_`, `gaussian2_`.
    """
    terms = _Parser(text).terms()
    bare = [term.shape("") for term in terms]
    unnamed = [shape for shape, term in zip(bare, terms, strict=True) if term.prefix is None]
    parts = []
    for place, (term, shape) in enumerate(zip(terms, bare, strict=True)):
        prefix = term.prefix or ""
        names = _names_of(shape)
        if term.prefix is None and sum(bool(names & _names_of(x)) for x in unnamed) > 1:
            rank = sum(other.kind == term.kind for other in terms[: place + 1])
            prefix = f"{term.kind.replace('-', '_')}{rank}_"
        parts.append(term.shape(prefix))
    return functools.reduce(operator.add, parts)


def _names_of(model: Model) -> set[str]:
    return {*model.names, *model._derivation.names}


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = list(_TOKEN.finditer(text))
        self._place = -1

    def terms(self) -> list[_Term]:
        terms = [self._term()]
        while token := self._next():
            if token != "+" or len(terms) == _MOST_TERMS:
                raise self._error(f"+ between up to {_MOST_TERMS} terms, or the end")
            terms.append(self._term())
        return terms

    def _kind(self, kinds: Collection[str]) -> str:
        word = self._next().lower()
        plain = {name.replace("-", ""): name for name in kinds}
        if (kind := plain.get(re.sub("[-_]", "", word))) is None:
            close = difflib.get_close_matches(word, kinds, 1)
            raise self._error(close[0] if close else f"one of {', '.join(kinds)}")
        return kind

    def _peaks(self) -> _Term:
        self._expect("(", "its shape, as in peaks(gaussian)")
        kind = self._kind(_PEAK_KINDS)
        count: int | str = "auto"
        if self._tokens[self._place + 1][0] == ",":
            self._next()
            word = self._next()
            if word != "auto" and not (
                re.fullmatch("[0-9]{1,3}", word) and 0 < int(word) <= MOST_PEAKS
            ):
                raise self._error(f"a number of peaks from 1 to {MOST_PEAKS}, or auto")
            count = word if word == "auto" else int(word)
        self._expect(")", ")")
        return _Term(kind=kind, number=(), prefix="", peaks=count)

    def _term(self) -> _Term:
        if (kind := self._kind([*KINDS, "peaks"])) == "peaks":
            return self._peaks()
        number: tuple[int, ...] = ()
        prefix = None
        if kind in _NUMBERS:
            name, example, allowed = _NUMBERS[kind]
            self._expect("(", f"its {name}, as in {kind}({example})")
            if not re.fullmatch("[0-9]{1,3}", word := self._next()) or int(word) not in allowed:
                raise self._error(f"a {name} from {allowed[0]} to {allowed[-1]}")
            number = (int(word),)
        if self._tokens[self._place + 1][0] == ("," if number else "("):
            self._next()
            if self._tokens[self._place + 1][0] != ")":
                prefix = self._next().strip("'\"")
                if not prefix.isidentifier():
                    raise self._error("a prefix for the names, such as a_")
            self._expect(")", ")")
        elif number:
            self._expect(")", ")")
        return _Term(kind=kind, number=number, prefix=prefix)

    def _next(self) -> str:
        self._place += 1
        return self._tokens[self._place][0]

    def _expect(self, token: str, expected: str) -> None:
        if self._next() != token:
            raise self._error(expected)

    def _error(self, expected: str) -> ValueError:
        token = self._tokens[self._place]
        marked = f"{self._text[: token.start()]}>>{token[0]}<<{self._text[token.end() :]}"
        found = f"has {token[0]!r}" if token[0] else "ends"
        return ValueError(
            f'--model {found} at character {token.start() + 1}, in "{marked}"; expected {expected}'
        )


def read_values(option: str, texts: Iterable[str] | None, model: Model) -> dict[str, float]:
    """Read each `NAME=VALUE`."""
    pairs = _by_name(option, texts, model, "VALUE")
    return {name: _number(option, name, value, None) for name, value in pairs.items()}


def read_limits(texts: Iterable[str] | None, model: Model) -> dict[str, tuple[float, float]]:
    """Read each `NAME=LOW:HIGH`, in which either side may be empty."""
    limits = {}
    for name, value in _by_name("--bound", texts, model, "LOW:HIGH").items():
        low, colon, high = value.partition(":")
        lower = _number("--bound", name, low, -math.inf)
        upper = _number("--bound", name, high, math.inf)
        if not colon or lower >= upper:
            raise ValueError(f"--bound has {value!r} for {name}; expected LOW:HIGH, with LOW lower")
        limits[name] = lower, upper
    return limits


def _by_name(option: str, texts: Iterable[str] | None, model: Model, form: str) -> dict[str, str]:
    pairs = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or not matching(model.names, name):
            raise ValueError(
                f"{option} is {text!r}; expected NAME={form}, for one of {', '.join(model.names)}"
            )
        if name in pairs:
            raise ValueError(f"{option} names {name} twice; expected it once")
        pairs[name] = value
    return pairs


def _number(option: str, name: str, text: str, unbounded: float | None) -> float:
    try:
        number = float(text) if text.strip() or unbounded is None else unbounded
    except ValueError:
        number = math.nan
    if not (math.isfinite(number) or number == unbounded):
        raise ValueError(f"{option} has {text!r} for {name}; expected a number")
    return number
