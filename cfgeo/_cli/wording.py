"""Messages in the shell's terms."""

import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from cfgeo.errors import InputError, ReadOptions, in_shell, message_of


def shell_line(problem: BaseException | str) -> str:
    """The message of an error or warning, on one line. Advice on reading a file is taken to be about INPUT."""
    return " ".join(in_shell(message_of(problem)).split())


@contextmanager
def about_file(file: str) -> Iterator[None]:
    """A block whose messages concern a file other than INPUT, so that their advice names the flags for that file."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except InputError as error:
        raise InputError(_about(file, error)) from error
    finally:
        for warning in caught:
            warnings.warn(_about(file, warning.message), warning.category, stacklevel=1)


def _about(file: str, problem: BaseException | str) -> str:
    text = in_shell(message_of(problem), partial(_flags_for, file))
    return text if Path(file).name in message_of(problem) else f"In {file}: {text}"


def _flags_for(file: str, options: ReadOptions) -> str:
    return " ".join(
        shlex.quote(f"{file}:LAYER") if name == "layer" else shlex.join([f"--{name}-of", file, value])
        for name, value in options.items()
    )
