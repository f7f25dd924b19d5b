"""The `sa-toolkit` command, which is also `python -m sa_toolkit`."""

import gc

from sa_toolkit.cli.main import main


def run() -> int:
    """Run the command in a process that is about to end."""
    status = main()
    gc.freeze()  # a last collection through SymPy and Numba would delay the exit by a second
    return status


if __name__ == "__main__":
    raise SystemExit(run())
