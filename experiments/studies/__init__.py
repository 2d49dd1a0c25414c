"""One module for each study, with `run(settings) -> Report`."""
