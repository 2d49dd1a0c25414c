"""Run the studies of the ct-SNE paper, and write their figures and tables."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.publish import markdown, publish
from experiments.studies import (
    adult,
    baselines,
    beta_sweep,
    bibliography,
    covariates,
    encoder,
    family,
    layout,
    learned_beta,
    relatives,
    step_times,
    synthetic,
    tree_sne,
    variants,
)
from experiments.study import Settings

STUDIES = {
    "synthetic": synthetic.run,
    "adult": adult.run,
    "bibliography": bibliography.run,
    "beta_sweep": beta_sweep.run,
    "learned_beta": learned_beta.run,
    "baselines": baselines.run,
    "relatives": relatives.run,
    "family": family.run,
    "covariates": covariates.run,
    "layout": layout.run,
    "encoder": encoder.run,
    "variants": variants.run,
    "tree_sne": tree_sne.run,
    "step_times": step_times.run,
    "step_times_500k": step_times.run_largest,
}
ON_REQUEST = ["step_times_500k"]  # it takes about ten minutes


def main(argv: Sequence[str] | None = None) -> int:
    options = parse(argv)
    settings = Settings(options.quick, options.seed, options.adult, options.network, options.sets)
    failed = []
    for name in options.studies or [name for name in STUDIES if options.quick or name not in ON_REQUEST]:
        print(f"# {name}\n", flush=True)
        try:
            report = STUDIES[name](settings)
        except (OSError, ImportError) as error:  # a missing download or package need not stop the others
            print(f"{name} did not run: {error}\n", file=sys.stderr)
            failed.append(name)
            continue
        report.save(options.output)
        print(*map(markdown, report.tables.values()), sep="\n\n", end="\n\n")

    for page in options.publish:
        publish(options.output, page)
    print(
        f"Did not run: {', '.join(failed)}." if failed else f"The figures and tables are in {options.output}."
    )
    return 1 if failed else 0


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}; the last only by name")
    add(
        "--output",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="where to write (default: results)",
    )
    add("--seed", type=int, default=0, help="seeds the data and the fits (default: 0)")
    add("--adult", type=existing, metavar="CSV", help="the UCI Adult set (default: download it from OpenML)")
    add("--network", type=existing, metavar="FOLDER", help="a bibliographic network (default: generate one)")
    add(
        "--sets",
        type=existing,
        metavar="FOLDER",
        help=".npz files with X for layout, and with prior and target too for variants (default: small sets)",
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny runs that only check that the studies work")
    mode.add_argument(
        "--publish",
        type=existing,
        action="append",
        default=[],
        metavar="PAGE",
        help="refresh its tables; repeatable",
    )

    options = parser.parse_args(argv)
    if unknown := [name for name in options.studies if name not in STUDIES]:
        parser.error(f"there is no study {', '.join(unknown)}; choose from {', '.join(STUDIES)}")
    return options


def existing(text: str) -> Path:
    if not Path(text).exists():
        raise argparse.ArgumentTypeError(f"{text} does not exist")
    return Path(text)


if __name__ == "__main__":
    sys.exit(main())
