"""The `deftjax` command, which needs the `cli` extra."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence

from .. import __version__
from ._unpack import MAX_SIZE

__all__ = ["main"]


def _end(text: str) -> float | str | None:
    if text.lower() in ("none", "auto"):
        return None
    return text if re.match(r"\d+(-\d|:\d)", text) else float(text)


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"there is no encoding called {name!r}") from None
    return name


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="deftjax", description="Estimate the density of one to three columns of a table."
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        default="-",
        metavar="FILE",
        help="CSV, TSV, plain columns, .xlsx, Parquet or .npy; - reads standard input",
    )
    add(
        "-c",
        "--column",
        action="append",
        metavar="NAME",
        help="a column's name, or its number from 1; repeat for 2D or 3D",
    )
    add("--by", metavar="GROUP", help="fit separately for each value of this column")
    add(
        "--compare", action="store_true", help="say whether and where the two groups of --by differ"
    )
    add(
        "--pool", action="store_true", help="let the groups of --by borrow strength from each other"
    )
    add(
        "--along",
        metavar="NAME",
        help="pool along this column of numbers or dates; without --by, each value is a group",
    )
    add("--plot", metavar="OUT.png", help="write a figure")
    add(
        "--output",
        metavar="OUT.csv",
        help="write the density, its band and cdf; - is standard output",
    )
    add(
        "--band",
        type=float,
        default=0.9,
        metavar="LEVEL",
        help="of the credible band: 0.9, or 0 for none",
    )
    add("--version", action="version", version=f"deftjax {__version__}")
    add("--no-cache", action="store_true", help="neither read nor write compiled code on disk")
    add = parser.add_argument_group("the fit").add_argument
    add(
        "--bounds",
        nargs=2,
        type=_end,
        action="append",
        metavar=("LOW", "HIGH"),
        help="once, or once per column; 'auto' for an end that the data choose",
    )
    add("--weights", metavar="NAME", help="a column of relative weights")
    add(
        "--errors",
        action="append",
        default=[],
        metavar="NAME",
        help="a column of standard errors, or one value such as 0.5; once, or once per column",
    )
    add("--chain", action="store_true", help="the rows are one Markov chain, in order")
    add("--periodic", action="store_true", help="the columns wrap around at their bounds")
    add("--alpha", type=int, help="use the plain model of this order")
    add("--grid-size", type=int, help="cells per axis")
    add(
        "--rounding",
        type=float,
        metavar="STEP",
        help="the step the data were rounded to; detected by default",
    )
    add(
        "--warp",
        choices=["auto", "none", "log", "asinh"],
        help="the coordinate in which cells are even",
    )
    add = parser.add_argument_group("the file, where it cannot be worked out").add_argument
    add("--encoding", type=_encoding, help="such as cp1252 or shift_jis")
    add("--delimiter", help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--na",
        action="append",
        default=[],
        metavar="TEXT",
        help="a further marker of missing values",
    )
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    add("--date-order", choices=["dmy", "mdy"], help="for dates such as 01/02/2024")
    add(
        "--first-year",
        type=int,
        metavar="YEAR",
        help="the first that two digits can mean: with 1930, 14/03/65 is in 1965",
    )
    add("--clock", choices=["h:m", "m:s"], help="for times such as 25:05")
    add("--no-quotes", action="store_false", dest="quotes", help='read " as an ordinary character')
    add("--sheet", metavar="NAME", help="of a workbook; by default the first that holds anything")
    add(
        "--max-size",
        type=float,
        default=MAX_SIZE,
        metavar="MB",
        help=f"the limit on the decompressed input: {MAX_SIZE}",
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    if options.file == "-" and sys.stdin.isatty():
        parser.error("give a FILE, or pipe a table to standard input")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # pyright: ignore
    try:
        from ._run import run

        return run(options)
    except ImportError as error:
        message = f"{error}. Install deftjax's `cli` extra."
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except ValueError as error:
        message = str(error)
    except MemoryError:
        message = "There is not enough memory for this table. Take a sample of its rows."
    except KeyboardInterrupt:
        return 130
    print(f"deftjax: {message}", file=sys.stderr)
    return 1
