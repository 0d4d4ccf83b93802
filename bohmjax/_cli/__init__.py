"""The `bohmjax` command."""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence
from importlib import import_module, metadata
from pathlib import Path

import jax

from bohmjax._cli.problems import PROBLEMS
from bohmjax._support import files

METHODS = ("carried", "bohmian", "paper", "scattered", "split-operator")
WORTH_KEEPING = 0.1  # Seconds of compilation. By default JAX keeps only what took a whole one.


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


def _keep_compiled_programs() -> None:
    """In the user's cache folder, unless JAX has been given another. A run goes on without if that is unwritable."""
    if jax.config.jax_compilation_cache_dir is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):  # The second is for a user with no home.
        caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        folder = Path(caches, "bohmjax")
        folder.mkdir(0o700, parents=True, exist_ok=True)  # Whoever can write there chooses the code that runs.
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", WORTH_KEEPING)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if a run froze, 2 for bad input, 3 if `--strict` doubts a run, 130 if interrupted."""
    options = vars(_parser().parse_args(arguments))
    jax.config.update("jax_enable_x64", True)
    _keep_compiled_programs()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # A console that lacks ψ must not end the run.
    command = import_module(f"bohmjax._cli.{options.pop('command')}")  # Each has slow imports of its own.
    try:
        return command.main(files.writable_folder(options.pop("out")), **options)
    except (ValueError, OSError) as error:
        print(f"bohmjax: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("bohmjax: interrupted", file=sys.stderr)
        return 130
