"""The entry point. Exit status: 0 fine, 1 a bound was violated, 2 bad input, 130 interrupted."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from sa_toolkit import __version__
from sa_toolkit.discovery import declared
from sa_toolkit.errors import InputError
from sa_toolkit.files import to_json


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        # An abbreviation that works today would break when a later flag shares its prefix.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sa-toolkit",
        description="Iteration counts, bounds checked by simulation, and figures for "
        "stochastic approximation.",
        epilog="Exit status: 0 fine, 1 a bound was violated, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"sa-toolkit {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in declared("sa_toolkit.cli", "COMMANDS"):
        own = subparsers.add_parser(command.name, help=command.summary, description=command.summary)
        command.configure(own)
        own.add_argument("--json", action="store_true", help="print JSON instead of text")
        own.set_defaults(run=command.run)
    return parser


def _say(message: object, *_: Any, **__: Any) -> None:
    print(f"sa-toolkit: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console has Greek
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _say
            arguments = _parser().parse_args(argv)
            output = arguments.run(arguments)
        print(to_json(output.data).rstrip() if arguments.json else output.text, flush=True)
    except InputError as error:
        _say(error)
        return 2
    except MemoryError:
        _say("There is not enough memory for this; ask for fewer runs.")
        return 2
    except KeyboardInterrupt:
        _say("Interrupted.")
        return 130
    except BrokenPipeError:  # the reader has all it wants, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return output.status
