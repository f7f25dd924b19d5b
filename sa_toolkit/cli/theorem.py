"""`sa-toolkit theorem`."""

import argparse

from sa_toolkit.cli.command import Command, Output


def _configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="a theorem; leave it out to list them")
    parser.add_argument("--latex", action="store_true", help="print LaTeX")


def _run(arguments: argparse.Namespace) -> Output:
    from tabulate import tabulate

    from sa_toolkit.theory import rendering
    from sa_toolkit.theory.catalog import theorem, theorems

    if arguments.name is not None:
        found = theorem(arguments.name)
        return Output(found.latex() if arguments.latex else str(found), rendering.data(found))
    every = theorems().values()
    rows = [(t.name, t.status + (", false" if t.counterexample else ""), t.title) for t in every]
    text = "\n\n".join(t.latex() for t in every) if arguments.latex else tabulate(rows, (), "plain")
    return Output(text, [rendering.data(t) for t in every] if arguments.json else None)


COMMANDS = (Command("theorem", "List the theorems, or show one.", _configure, _run),)
