"""The `torchctsne` command. Only a command that runs is imported, so that --help answers at once."""

import gc
import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from torchctsne.cli._arguments import parse_arguments
from torchctsne.cli._console import complain, plain_warnings

__all__ = ["main"]

_OUT_OF_MEMORY = ("allocate memory", "out of memory", "start new thread")  # as torch and Python report it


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
    try:
        with plain_warnings():
            with (
                _without_garbage_collection() if argv is None else nullcontext()
            ):  # only if the process is ours
                command = importlib.import_module(f"torchctsne.cli._{args.command}")
            command.run(args)
    except KeyboardInterrupt:
        print("\ntorchctsne: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        if os.environ.get("TORCHCTSNE_TRACEBACK"):
            raise
        complain("error", error)
        return 1
    except RuntimeError as error:
        if not any(words in str(error) for words in _OUT_OF_MEMORY):
            raise
        complain("error", "The memory ran out. Use fewer rows or features, or raise the limit.")
        return 1
    return 0


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Imports make a million objects that last. Sweeping them for garbage, now and later, takes a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
