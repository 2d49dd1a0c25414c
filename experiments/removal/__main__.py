"""Print how well each method removes a known factor (mixing, match) and keeps the rest (kept, purity)."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.removal import ablations, comparison, covariates, keep, novelty, times
from experiments.removal.data import CovariateSet, false_batches, generate_sets, read_sets, uneven_batches
from experiments.removal.methods import METHODS, REFITS, installed
from experiments.removal_sets import LabelledSet
from experiments.study import Settings


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    try:
        sets = choose_sets(options)
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from error
    print("\n\n".join(report(sets, options)))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.removal", description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help=".npz files with X, prior and target (default: generated sets)")
    add("--only", nargs="+", default=[], metavar="NAME", help="use just these sets")
    add("--seeds", type=int, default=3, help="fits to average for each cell (default: 3)")
    add("--quick", action="store_true", help="tiny runs that only check that the methods work")
    add = parser.add_argument_group("other tables").add_mutually_exclusive_group().add_argument
    add("--refits", action="store_true", help="compare fresh fits with those from the plain map")
    add("--false-batches", action="store_true", help="cut each set's largest label into uneven batches")
    add("--uneven", action="store_true", help="resample the sets, so that batches differ in composition")
    add("--ablations", action="store_true", help="switch off each stage of align=True in turn")
    add("--novelty", metavar="SET", help="leave each class of this set out of a reference, and look for it")
    add("--keep", action="store_true", help="give the fit the target of a fifth of the rows")
    add("--covariates", action="store_true", help="remove numbers, from the sets in FOLDER/continuous")
    add("--times", metavar="SET", help="time align_labels and Harmony on parts of this set")
    options = parser.parse_args(argv)
    if options.seeds < 1:
        parser.error("--seeds must be 1 or more")
    if options.covariates and not options.folder:
        parser.error("--covariates needs a folder")
    if (options.times or options.novelty) and options.only:
        parser.error(f"{'--times' if options.times else '--novelty'} names its set, so leave --only out")
    return options


def choose_sets(options: argparse.Namespace) -> dict:
    names = [name] if (name := options.times or options.novelty) else options.only
    if options.covariates:
        return read_sets(options.folder / "continuous", CovariateSet, names)
    sets = read_sets(options.folder, LabelledSet, names) if options.folder else generate_sets(names)
    if options.uneven:
        return uneven_batches(sets)
    return false_batches(sets) if options.false_batches else sets


def report(sets: dict, options: argparse.Namespace) -> Iterator[str]:
    """The blocks of Markdown that were asked for."""
    seeds = [Settings(options.quick, seed) for seed in range(options.seeds)]
    if options.times:
        return times.report(sets[options.times], seeds)
    if options.novelty:
        return novelty.report(sets[options.novelty], seeds)
    if options.ablations:
        return ablations.report(sets, seeds)
    if options.covariates:
        return covariates.report(sets, seeds)
    if options.keep:
        return keep.report(sets, seeds)
    return comparison.report(sets, installed(REFITS if options.refits else METHODS), seeds)


if __name__ == "__main__":
    main()
