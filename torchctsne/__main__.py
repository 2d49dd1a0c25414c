"""`python -m torchctsne` is the `torchctsne` command."""

from torchctsne.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
