"""`sa-toolkit compare`."""

import argparse

from sa_toolkit.cli.command import Command, Output
from sa_toolkit.cli.placement import (
    add_out_flag,
    add_simulation_flags,
    simulation_options,
    writable_folder,
)


def _configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", nargs="?", help="a built-in study or a TOML file; leave it out to list the studies"
    )
    add_simulation_flags(parser)
    add_out_flag(parser, "the CSV, JSON and figure", "results")


def _run(arguments: argparse.Namespace) -> Output:
    from tabulate import tabulate

    from sa_toolkit.gallery.catalog import figure, save_figure
    from sa_toolkit.studies.catalog import compare, studies

    if arguments.study is None:
        summaries = {name: study.summary for name, study in studies().items()}
        return Output(tabulate(summaries.items(), tablefmt="plain"), summaries)
    folder = writable_folder(arguments.out)
    with simulation_options(arguments) as options:
        comparison = compare(arguments.study, **options)
    paths = comparison.save(folder) + save_figure(figure(comparison), folder / comparison.name)
    return Output(
        "\n".join([f"{comparison}\n\nWrote", *(f"  {path}" for path in paths)]),
        {**comparison.to_dict(), "files": paths},
        status=int(comparison.violated),
    )


COMMANDS = (Command("compare", "Check bounds against simulation.", _configure, _run),)
