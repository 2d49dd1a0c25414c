"""The `torchctsne` command. Only a command that runs is imported, so that --help answers at once."""

import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence

from torchctsne.cli._arguments import parse_arguments
from torchctsne.cli._console import complain, plain_warnings

__all__ = ["main"]

_OBJECTS_PER_SWEEP = 200_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments, without the program's name. By default, those of the process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for a problem with the data or a file, 130 after Ctrl-C.
        As usual with argparse, ``--help`` and a mistake in the arguments raise `SystemExit`.
    """
    args = parse_arguments(argv)
    if argv is None:  # the process is ours
        # Imports make a million objects that last. Sweeping them, then and at the exit, takes a second.
        gc.set_threshold(_OBJECTS_PER_SWEEP)
        atexit.register(gc.freeze)
    try:
        with plain_warnings():
            importlib.import_module(f"torchctsne.cli._{args.command}").run(args)
    except KeyboardInterrupt:
        print("\ntorchctsne: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        if os.environ.get("TORCHCTSNE_TRACEBACK"):
            raise
        complain("error", str(error) or type(error).__name__)
        return 1
    return 0
