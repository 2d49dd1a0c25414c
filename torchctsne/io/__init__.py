"""Reading the files that people have, and writing maps. It serves the command line and exports nothing."""

__all__: list[str] = []
