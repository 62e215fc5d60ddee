"""What a command prints, and where."""

from __future__ import annotations

import contextlib
import ctypes
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    import pandas as pd


_SHOWN = 20  # rows of a panel
# The library's messages name its arguments, for which a command has options.
_AS_OPTIONS = (
    (r"dayfirst=True", "--day-first"),
    (r"dayfirst=False", "--month-first"),
    (r"revise=True", "--revise"),
    (r"read_table\(data, every=\"(\w+)\"(, by=.*?)?\)", r"--every \1"),
    (r"\b(every|column|decimal|missing|sheet|date|encoding|sep|header)=(?=[\"\d])", r"--\1 "),
    (
        r"`(every|where|spread|how|empty|sep|at|covariates|context|budget|timeout|horizon|censored|holidays|scale)`",
        r"--\1",
    ),
    (r"with `confirm`", "with --confirm N"),
    (r"`num_replications`", "--replications"),
    (r", params=\{[^{}]{120,}\}", ""),  # several columns' parameters would bury the cause
    (r"`decide\(context=\{'(.*?)': \.\.\.\}\)`; it holds.*", r"--context \1=VALUE."),
    (r"pass `score=` to `backtest`", "define score(x, observed) in the problem file"),
    (r"Give that stage's value, or", "Give it with --coming NAME=VALUE: that stage's value, or"),
)
_COMPILING = "Compiling the forecast's code, which only the first run has to do."


class Console:
    """Prints on any stream."""

    def __init__(self, as_json: bool, owns_process: bool) -> None:
        self.as_json = as_json
        self.is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._owns_process = owns_process
        self._answer: dict[str, object] = {}
        self._held: list[str] | None = None

    @contextlib.contextmanager
    def gathering(self) -> Iterator[None]:
        """Keep JSON output clean, and print the warnings and the answer if all goes well."""
        diverted = _stdout_to_stderr() if self.as_json else contextlib.nullcontext()
        try:
            with warnings.catch_warnings(record=True) as caught, diverted:
                yield
        finally:
            for text in self._held or ():
                _write(sys.stderr if self.as_json else sys.stdout, text)
        # A warning can recur at every stage with other numbers; the last of each kind says enough.
        kinds = {(w.filename, w.lineno, re.sub(r"\d", "", str(w.message))[:30]): w for w in caught}
        messages = list(dict.fromkeys(as_options(str(each.message)) for each in kinds.values()))
        for message in messages:
            self.complain(f"warning: {message}")
        if self.as_json:
            answer = _plain(self._answer | {"warnings": messages})
            _write(sys.stdout, json.dumps(answer, allow_nan=False))
            if self._owns_process:  # what a simulator's runtime prints at exit must not follow
                with contextlib.suppress(OSError):
                    os.dup2(2, 1)

    def watch_for_compiling(self) -> None:
        """Say so if the forecast's code has to be compiled, which would look like a hang."""
        if self._owns_process:
            from botorch_regime.jit import on_first_compile

            on_first_compile(lambda: self.complain(_COMPILING))

    def say(self, text: str) -> None:
        """Print for a person: on standard output, unless JSON is to go there."""
        if self._held is None:
            _write(sys.stderr if self.as_json else sys.stdout, text)
        else:
            self._held.append(text)

    def hold_until_end(self) -> None:
        """Print nothing before the files are written, so that a closed pipe cannot cost them."""
        self._held = []

    def name_coming(self, labels: pd.Index) -> str:
        """The coming stages in words. Their dates are added to the answer."""
        from botorch_regime.data.store import span_of

        span = span_of(labels)
        self.answer(at=labels[0].isoformat() if span else None, dates=span)
        return " to ".join(dict.fromkeys(span)) or "the next stage"

    def show_rows(self, table: pd.DataFrame) -> None:
        """Print the start of a panel's table, whose last column has notes."""
        from botorch_regime.phrases import show_number

        self.say(table.iloc[:_SHOWN, :-1].to_string(float_format=show_number))
        if len(table) > _SHOWN:
            self.say(f"... and {len(table) - _SHOWN:,} more rows, which --out FILE writes.")
        notes = table.iloc[:, -1]
        notes = notes[notes != ""]
        for note in notes.unique()[:_SHOWN]:
            first, *others = notes.index[notes == note]
            more = f" and {len(others):,} more" if others else ""
            self.say(f"{first}{more}: {as_options(note)}")

    def complain(self, text: str) -> None:
        """Print on standard error, if that can be done."""
        with contextlib.suppress(OSError):
            _write(sys.stderr, text)

    def answer(self, **fields: object) -> None:
        """Add to the object that --json prints at the end."""
        self._answer |= fields


def as_records(table: pd.DataFrame) -> list[dict[Hashable, Any]]:
    return table.astype(object).where(table.notna(), None).reset_index().to_dict("records")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is not None:
        # A column's name may hold what the stream cannot encode, or what a terminal would obey.
        text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda c: repr(c[0])[1:-1], text)
        encoding = getattr(stream, "encoding", None) or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Divert what a simulator prints, also from compiled code or a process of its own."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, AttributeError):
            sys.stdout.flush()
            kept = os.dup(1)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, 1)
            stack.callback(sys.stdout.flush)
            stack.callback(_flush_c_streams)
            os.dup2(2, 1)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield


def _flush_c_streams() -> None:
    with contextlib.suppress(OSError, TypeError, AttributeError):
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)


def _plain(value: object) -> object:
    """`value` in JSON's types. JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def as_options(message: str) -> str:
    """A message of the library, with its arguments spelled as options."""
    for pattern, option in _AS_OPTIONS:
        message = re.sub(pattern, option, message)
    return message


def describe_error(error: Exception) -> str:
    """One message for any error."""
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if isinstance(error, ValueError | TypeError | RuntimeError | ImportError):
        return as_options(" ".join([str(error), *getattr(error, "__notes__", ())]))
    return f"{type(error).__name__}: {error}. Run again with --debug to see where."
