"""`sa-toolkit iterations`."""

import argparse

from sa_toolkit.cli.command import Command, Output, count


def _configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dim", type=count, required=True, metavar="N", help="the number of variables")
    add("--noise-var", type=float, required=True, metavar="V", help="a measurement's variance")
    add("--alpha", type=float, required=True, metavar="A", help="share of the start's error left")
    add("--beta", type=float, required=True, metavar="B", help="further error that noise may add")
    add("--gamma", type=float, required=True, metavar="G", help="the chance of failure")
    add("--method", choices=("spsa", "fdsa"), default="spsa")
    add("--mu", type=float, default=0.5, metavar="M", help="the least curvature (default: 0.5)")
    add("--lipschitz", type=float, default=1.0, metavar="L", help="the greatest (default: 1)")


def _run(arguments: argparse.Namespace) -> Output:
    from sa_toolkit.theory.counting import required_iterations

    names = ("dim", "noise_var", "alpha", "beta", "gamma", "method", "mu", "lipschitz")
    found = required_iterations(**{name: getattr(arguments, name) for name in names})
    fields = ("k", "updates", "measurements", "tau1", "tau2", "rule")
    text = f"k = {found.k:,}: {found.updates:,} updates, {found.measurements:,} measurements"
    return Output(text, {field: getattr(found, field) for field in fields})


COMMANDS = (Command("iterations", "Count the iterations that a target needs.", _configure, _run),)
