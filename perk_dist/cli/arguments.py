"""The command line."""

import argparse
from pathlib import Path
from typing import NoReturn

from perk_dist import __version__
from perk_dist.errors import InputError
from perk_dist.examples import SIZES

_EXIT_CODES = "exit codes: 0 done; 2 bad input; 3 the computation failed; 75 stopped with a checkpoint, to be resumed"
_PETSC = """options after -- go to PETSc; the solvers for A and B have the prefixes left_ and right_:
  perk-dist run problem.toml --out result -- -left_pc_type gamg -log_view"""
_PROBLEM = """a problem file, with paths relative to it:
  [equation]
  kind = "riccati"     # sylvester: A B [E F]; lyapunov: A [B E] or A C transpose [E]; riccati: A B C [E Q R S]
                       # lindblad: H [jumps]; tensor: operators [masses]; wave: A B [E F]; coupled: fields
  A = "A.mtx"          # Matrix Market, PETSc binary, .npy, text, or "model.mat:A", "model.npz:A"
  B = "B.mtx"
  C = "C.mtx"
  [time]
  span = [0.0, 1.0]    # or [0, inf] for the steady state
  tolerance = 1e-6     # or: step = 0.01
  [output]
  times = [0.5]        # snapshots
  wall_seconds = 3500  # checkpoint and exit with 75 before then
docs/problem-file.md lists all keys"""
_PLANT = """a problem file, with paths relative to it:
  [equation]
  A = "A.mtx"          # E x' = A x + B u, y = C x + D u; or of second order, M D K B Cp Cv
  B = "B.mtx"
  C = "C.mtx"
  [reduce]             # the flags of these names override it
  order = 20           # or tolerance; horizon; kind; match_dc"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="perk-dist",
        description="Solves stiff low-rank matrix differential equations X' = A X + X B + G(t, X)."
        " Start run, example and reduce alone, or under mpirun or srun.",
        epilog=_EXIT_CODES,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"perk-dist {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *notes: str) -> argparse.ArgumentParser:
        style = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog="\n\n".join(notes),
            formatter_class=style,
            allow_abbrev=False,
        )

    run = command("run", "solve a problem file", _PROBLEM, _PETSC, _EXIT_CODES)
    run.add_argument("file", type=Path, metavar="FILE.toml", help="the problem file")
    example = command("example", "solve a built-in problem, generated rank by rank", _PETSC, _EXIT_CODES)
    example.add_argument(
        "name", choices=SIZES, type=str.lower, help="those with an exact solution also print their error"
    )
    sizes = ", ".join(f"{name} {size}" for name, size in SIZES.items())
    example.add_argument("--size", type=int, metavar="N", help=f"the size of each mode of X (default: {sizes})")
    example.add_argument("--method", help="auto, explicit, implicit, euler, runge, runge-phi1, rk3 or rk4")
    example.add_argument("--step", type=float, metavar="H", help="a fixed step")
    example.add_argument("--tolerance", type=float, metavar="TOL", help="adapt step, rank and basis to this error")
    example.add_argument("--rank", type=int, metavar="R", help="a fixed rank")
    for solving in (run, example):
        solving.add_argument("--out", type=Path, metavar="DIR", required=solving is run, help="the result folder")
        solving.add_argument("--resume", action="store_true", help="go on from DIR's newest checkpoint, if it has one")
        solving.add_argument("--wall-seconds", type=float, metavar="S", help="checkpoint and exit with 75 before then")

    reduce = command("reduce", "make a small model of a plant by balanced truncation", _PLANT, _PETSC, _EXIT_CODES)
    reduce.add_argument("file", type=Path, metavar="FILE.toml", help="the problem file")
    reduce.add_argument("--out", type=Path, metavar="DIR", required=True, help="for the model and its pictures")
    reduce.add_argument("--order", type=int, metavar="R", help="the number of states, or a limit on it")
    reduce.add_argument("--tolerance", type=float, metavar="TOL", help="on the error, over the largest Hankel value")
    reduce.add_argument("--horizon", type=float, metavar="T", help="fit the response up to this time only")
    reduce.add_argument("--kind", help="lyapunov, or lqg, which also takes an unstable plant")
    reduce.add_argument("--match-dc", action="store_true", default=None, help="keep the plant's static gain")
    reduce.add_argument(
        "--frequencies", type=int, default=40, metavar="N",
        help="compare with the plant at so many, with a factorisation for each (default: 40)",
    )  # fmt: skip
    for solving in (run, example, reduce):
        solving.add_argument("--verbose", action="store_true", help="tell of each choice of the solver, and why")

    info = command("info", "summarise a result folder")
    plot = command("plot", "draw the fields, singular values, history, observables and gains of a result folder")
    export = command("export", "write a solution's factors for NumPy or MATLAB, or its values for xarray or ParaView")
    for reading in (info, plot, export):
        reading.add_argument("folder", type=Path, metavar="DIR", help="the result folder")
    plot.add_argument("--out", type=Path, metavar="FOLDER", help="where the pictures go (default: DIR/plots)")
    plot.add_argument(
        "--time", type=float, nargs="+", default=[], metavar="T", help="these snapshots instead of the latest value"
    )
    plot.add_argument("--animate", action="store_true", help="also write a film of all snapshots, as a GIF")
    formats = "a new file: .npz or .mat for factors; .nc (NetCDF), or .vtr, .vtk or .pvd (VTK), for values"
    export.add_argument("file", type=Path, metavar="FILE", help=formats)
    export.add_argument(
        "--resolution", type=int, nargs="+", default=[], metavar="N", help="of values: so many in all modes, or in each"
    )
    which = export.add_mutually_exclusive_group()
    which.add_argument("--time", type=float, metavar="T", help="a snapshot instead of the final value")
    which.add_argument("--all", action="store_true", help="every output time, along a first axis")
    convert = command("convert", "rewrite a matrix in another format; .petsc and .npy are read in parallel")
    convert.add_argument("source", metavar="IN", help="any readable file, or FILE:VARIABLE")
    convert.add_argument(
        "file", type=Path, metavar="OUT", help="a new file: .npy, .npz, .mtx, .mat, .csv, .txt, or else PETSc binary"
    )
    command("doctor", "report MPI, PETSc, BLAS and threads, and how to mend what is wrong")
    return top
