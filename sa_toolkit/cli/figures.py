"""`sa-toolkit figures`."""

import argparse

from sa_toolkit.cli.command import Command, Output
from sa_toolkit.cli.placement import (
    add_out_flag,
    add_simulation_flags,
    simulation_options,
    writable_folder,
)


def _configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="figures to draw (default: all)")
    parser.add_argument("--list", action="store_true", help="list the figures and draw nothing")
    add_simulation_flags(parser)
    add_out_flag(parser, "the PDF and PNG files", "figures")


def _run(arguments: argparse.Namespace) -> Output:
    from tabulate import tabulate
    from tqdm import tqdm

    from sa_toolkit.gallery.catalog import figure, plate, plates, save_figure

    chosen = {name: plate(name) for name in arguments.names} or plates()
    if arguments.list:
        captions = {name: entry.caption for name, entry in chosen.items()}
        return Output(tabulate(captions.items(), tablefmt="plain", maxcolwidths=64), captions)
    folder = writable_folder(arguments.out)
    written = {}
    with simulation_options(arguments) as options:
        for name in tqdm(chosen, unit="figure", disable=None, leave=False, delay=1):
            written[name] = save_figure(figure(name, **options), folder / name)
    return Output("\n".join(str(path) for paths in written.values() for path in paths), written)


COMMANDS = (Command("figures", "Draw the papers' figures, and ours.", _configure, _run),)
