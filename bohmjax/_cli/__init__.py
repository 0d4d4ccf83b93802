"""The `bohmjax` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module, metadata

import jax

from bohmjax._cli.problems import PROBLEMS
from bohmjax._support import files
from bohmjax._trust.status import RunWarning

METHODS = ("carried", "bohmian", "paper", "scattered", "split-operator")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bohmjax", description="The Schrödinger equation on Bohmian trajectories.")
    parser.add_argument("--version", action="version", version=metadata.version("bohmjax"))
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("--out", required=True, metavar="DIR", help="the folder to write to")
        return sub

    paper = command("paper", "Run the 2007 paper, compare with its claims, and draw its six figures and a seventh.")
    paper.add_argument("--movies", action="store_true", help="add density and velocity movies as GIF")
    boundary = command("boundary", "Train an edge by gradient descent and compare it with plain ones.")
    boundary.add_argument("--steps", type=int, default=40, help="training steps (default: 40)")
    boundary.add_argument("--seed", type=int, default=0, help="picks the problems and batches (default: 0)")
    run = command("run", "Solve a standard problem; write the solution, its diagnosis and a picture.")
    run.add_argument("name", metavar="NAME", help="one of: " + ", ".join(PROBLEMS))
    run.add_argument("--method", choices=METHODS, help="default: the one that suits the problem")
    run.add_argument("--points", type=int, help="on each axis of a lattice, or in all for scattered")
    run.add_argument("--time", type=float, help="the end time")
    run.add_argument("--movie", action="store_true", help="add a movie of the density as GIF")
    # The other commands show methods failing on purpose, so an untrusted run is part of their result.
    run.add_argument("--strict", action="store_true", help="exit with status 3 if the run is not trusted")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if a run froze, 2 for bad input, 3 if `--strict` doubts a run, 130 if interrupted."""
    options = vars(_parser().parse_args(arguments))
    jax.config.update("jax_enable_x64", True)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # A console that lacks ψ must not end the run.
    command = import_module(f"bohmjax._cli.{options.pop('command')}")  # Each has slow imports of its own.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RunWarning)  # Each command reports trust in its own output.
            return command.main(files.writable_folder(options.pop("out")), **options)
    except (ValueError, OSError) as error:
        print(f"bohmjax: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("bohmjax: interrupted", file=sys.stderr)
        return 130
