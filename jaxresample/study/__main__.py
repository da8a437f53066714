"""The command line, ``python -m jaxresample.study``."""

import argparse
import importlib.util
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from jaxresample.study._methods import METHODS, SHORTENED_Y
from jaxresample.study._plan import PRESETS, plan
from jaxresample.study._results import StudyError, load, read


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the study, then draws its figures and writes its report."""
    parser = _parser()
    args = parser.parse_args(argv)
    if args.redraw and (args.schemes or args.sizes or args.y):
        parser.error("--redraw draws all saved results; drop --schemes, --sizes and --y")
    missing = [
        name for name in ("matplotlib", "tqdm") if not importlib.util.find_spec(name)
    ]
    if missing:
        sys.exit(
            f"The study needs {' and '.join(missing)}. Install the study extra: "
            "pip install 'jaxresample[study]'"
        )
    try:
        _study(args)
    except StudyError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"--out must be a directory that can be read and written: {error}")
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        sys.exit(
            "The device ran out of memory. The finished cells are saved: run again with "
            "smaller --sizes, or draw them with --redraw."
        )
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from here.", file=sys.stderr)
        sys.exit(130)


def _study(args: argparse.Namespace) -> None:
    # These need the study extra.
    from jaxresample.study._report import write_report
    from jaxresample.study._run import run

    path = args.out / "results.csv"
    for note in load(path).notes:
        print(note, file=sys.stderr)
    if not args.redraw:
        preset = PRESETS[args.preset]
        if args.sizes:
            preset = preset._replace(sizes=args.sizes)
        if args.y:
            preset = preset._replace(ys=args.y, coarse_from=math.inf)
        cells = plan(preset, args.schemes or METHODS, jax.default_backend())
        if not cells:
            raise StudyError(
                f"Shortened chains run at y = {SHORTENED_Y:g} only. Add that to --y."
            )
        run(path, args.preset, cells)
    rows = read(path)
    if not rows:
        raise StudyError(f"There are no results in {path}. Run with --preset first.")
    print(f"Wrote {write_report(rows, args.out)}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxresample.study",
        description="Measures the bias, error and speed of each resampling scheme on "
        "this device, as in section 3 of Murray, Lee and Jacob (2016).",
        allow_abbrev=False,
    )
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument(
        "--preset",
        choices=PRESETS,
        help="on a small CPU, smoke takes seconds, quick a few minutes and standard "
        "under half an hour; paper is the full grid, for a GPU",
    )
    action.add_argument(
        "--redraw",
        action="store_true",
        help="measure nothing, and redraw the report from the saved results",
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="where results, figures and report go; a run saved there is resumed",
    )
    parser.add_argument(
        "--schemes",
        nargs="+",
        choices=METHODS,
        metavar="NAME",
        help=f"run only these, of: {', '.join(METHODS)}",
    )
    parser.add_argument(
        "--sizes",
        nargs="+",
        type=_between(int, 2, 24, "log2 N, a whole number"),
        metavar="LOG2_N",
        help="these sizes in place of the preset's: 10 means N = 1024",
    )
    parser.add_argument(
        "--y",
        nargs="+",
        type=_between(float, 0, 4, "a number"),
        help="these values of y in place of the preset's: from 0, nearly even "
        "weights, to 4, very uneven",
    )
    return parser


def _between(kind: type, low: int, high: int, what: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if low <= kind(text) <= high:
                return abs(kind(text))  # -0.0 must not be a cell of its own
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(
            f"expected {what} from {low} to {high}, got {text!r}"
        )

    return parse


if __name__ == "__main__":
    main()
