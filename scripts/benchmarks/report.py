"""The tables of our own times, as Markdown."""

from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import beside
from benchmarks.bench import N, median, table
from perk_dist.examples import SIZES

PHASES = ("setup", "factorise", "solve", "orthogonalise", "galerkin", "terms", "reduced")


def _time(run):
    return f"{run['qr']:.2f} QR ({run['seconds']:.2f} s)"


def _times(slow, fast):
    return f"{slow['seconds'] / fast['seconds']:.2f} times"


def _by_phase(timed):
    shares = (
        [name, *(f"{run['phases'].get(p, 0) / run['seconds']:.0%}" for p in PHASES)] for name, run in timed.items()
    )
    table("Time by phase", ("Work", *PHASES), shares)


def _heat_from_files(bench):
    with TemporaryDirectory() as folder:
        bench.launch("solves.write_heat", 1, 1, folder=folder, n=N // bench.shrink - 1)
        problem = Path(folder, "heat.toml")
        return median([bench.command("run", problem, "--out", Path(folder, str(j))) for j in range(bench.repeats)])


def meshes(bench):
    timed, side = {}, round(47 / bench.shrink ** (1 / 3))

    def rows():
        for name, target, convection in (("Riccati on 47^3", "4 QR", 0), ("The same with convection", "6 QR", 40)):
            case = {"side": side, "dimensions": 3, "count": 2, "width": 0.01, "convection": convection}
            one, timed[name] = bench.pair("solves.spots", bench.repeats, **case)
            yield name, target, _time(bench.in_qr(timed[name]))
            yield "2 processes against 1", "1.6 times", _times(one, timed[name])
            run = bench.launch("solves.spots", 8, 1, **case)
            yield "Memory of the busiest of 8 over the idlest", 1.3, f"{run['greatest'] / run['least']:.2f}"
        run = bench.launch("solves.spots", 2, 1, side=100, dimensions=2, count=80 // bench.shrink, width=3e-4)
        timed["80 inputs"] = run
        yield "Riccati on 100^2 with 80 inputs and outputs", "10 QR", _time(bench.in_qr(run))
        run = timed["10^6 rows"] = bench.launch("solves.cube", repeats=1, side=round(100 / bench.shrink ** (1 / 3)))
        yield "Riccati on a 3D mesh with 10^6 rows", "30 QR", f"{_time(bench.in_qr(run))}, {run['memory'] / 1e9:.1f} GB"
        if bench.rail:
            one, timed["Rail"] = bench.pair("solves.mesh", 2 * bench.repeats - 1, model=bench.rail)
            yield "Rail Riccati, n = 20209", "1 QR", _time(bench.in_qr(timed["Rail"]))
            yield "2 processes against 1", "1.3 times", _times(one, timed["Rail"])
        if bench.rail and bench.peers:
            ours, theirs = beside.at_equal_error(bench, "radi", "riccati", bench.rail)
            yield "Its steady state, against pyMOR's RADI, 1 process", "5 times", _times(theirs, ours)

    table("Meshes", ("Work", "Target", "Measured"), rows())
    _by_phase(timed)


def targets(bench):
    timed = {}

    def rows():
        one, two = bench.pair("solves.plane", 1, side=round(1000 / bench.shrink**0.5))
        timed["2D Laplacian"] = two
        yield "2D Laplacian with 10^6 rows as A", "8 QR", _time(bench.in_qr(two))
        yield "The same, 2 processes against 1", "1.5 times", _times(one, two)
        run = bench.launch("solves.quiet_steps", repeats=1)
        yield "Collectives in a step without tall work", 1, f"{run['collectives']:.2f}"
        run = bench.in_qr(_heat_from_files(bench))
        yield "Heat, n = 2^20 - 1, from Matrix Market to the result folder", "4 QR", _time(run)

    table("Large operators and files", ("Work", "Target", "Measured"), rows())
    _by_phase(timed)


def undamped(bench):
    def row(name, target, measured, run):
        return name, target, measured, f"{run['error']:.0e}"

    def rows():
        small = {
            "wave": "Wave, 256 x 128", "line_source": "Line source, 256 x 100", "oscillator": "Oscillator, 60 levels",
            "jaynes_cummings": "Jaynes-Cummings, 128 states",
        }  # fmt: skip
        for name, title in small.items():
            run = bench.launch("undamped.beside_rk45", 1, 1, name=name)
            target = f"3 times RK45 + 0.3 s = {3 * run['plain'] + 0.3:.2f} s"
            yield row(title, target, f"{run['seconds']:.2f} s, {run['seconds'] / run['plain']:.1f} times RK45", run)
        run = bench.launch("undamped.light_damping", 1, 1)
        ratio = f"{run['seconds']:.2f} s, {run['seconds'] / run['plain']:.1f} times"
        yield row("Gramian of 200 lightly damped modes", "4 times SciPy", ratio, run)
        run = bench.in_qr(bench.launch("undamped.line_source", 1, 1, n=2**14 // bench.shrink))
        yield row("Line source, 2^14 x 100, tolerance 1e-4", "20 QR", _time(run), run)
        run = bench.in_qr(bench.launch("undamped.allen_cahn", 1, 1))
        yield row("Allen-Cahn, n = 256, tolerance 1e-5", "0.4 QR", _time(run), run)
        if bench.peers:
            theirs, run = beside.kerr(bench, 1000 // bench.shrink)
            ratio = f"{run['seconds']:.1f} s, {theirs / run['seconds']:.0f} times"
            yield row("Kerr cavity, 1000 levels", "20 times as fast as QuTiP", ratio, run)

    table("Undamped and small problems, on 1 process", ("Work", "Target", "Measured", "Error"), rows())


def tensors(bench):
    def row(name, target, run):
        return name, target, _time(bench.in_qr(run)), f"{run['error']:.0e}"

    def rows():
        one, two = bench.pair("tensors.heat", 1, n=N // bench.shrink, modes=3)
        yield row("Heat, 3 modes of 2^20", "6 QR", one)
        yield "The same, 2 processes against 1", "1.6 times", _times(one, two), f"{two['error']:.0e}"
        yield row("Heat, 6 modes of 4096", "15 QR", bench.launch("tensors.heat", 1, 1, n=4096, modes=6))
        yield row("Allen-Cahn, 3 modes of 2^14", "10 QR", bench.launch("tensors.allen_cahn", 1, 1, n=2**14))
        for name, case in (("Henon-Heiles, 32^3", "henon_heiles"), ("Coupled drift, 4 modes", "coupled_drift")):
            for krylov in ("auto", "adaptive"):
                yield row(f"{name}, {krylov}", "", bench.launch(f"tensors.{case}", 1, 1, krylov=krylov))
        if bench.cookie:
            yield row("Cookie, 4 parameters of 101", "20 QR", bench.launch("tensors.cookie", 1, 1, file=bench.cookie))
        for modes in (3, 5) if bench.peers else ():
            theirs, ours = beside.fokker_planck(bench, modes)
            measured = (
                f"{ours['seconds']:.2f} s, {_times(theirs, ours)}",
                f"{ours['error']:.0e} ({theirs['error']:.0e})",
            )
            yield f"Ornstein-Uhlenbeck, {modes} modes", "20 times as fast as fpcross", *measured

    table("Tensors, on 1 process", ("Work", "Target", "Measured", "Error"), rows())


def fields(bench):
    def row(title, target, case, **arguments):
        run = bench.in_qr(bench.launch(f"fields.{case}", 1, n=2**14 // bench.shrink, **arguments))
        return title, target, _time(run), f"{run['error']:.0e}"

    def rows():
        yield row("Burgers, 2^14 x 2^14, tolerance 1e-4", "10 QR", "burgers")
        yield row("Wave, 2^14 x 2^14, tolerance 1e-5", "2 QR", "built_in", name="wave")
        yield row("Two species, 2^14 x 2^14, tolerance 1e-4", "", "built_in", name="brusselator")

    table("Fluxes, fields and waves, on 1 process", ("Work", "Target", "Measured", "Error"), rows())


def grids(bench):
    n, timed = N // bench.shrink, {}

    def in_qr(name, case, **arguments):
        run = timed[name] = bench.in_qr(bench.launch(case, **arguments))
        return name, _time(run), run

    def rows():
        yield (row := in_qr("Heat, n = 2^20 - 1, 100 steps", "solves.heat", n=n - 1))
        heat, long = row[-1], bench.launch("solves.heat", n=n - 1, steps=1000)
        yield "The same, 1000 steps", f"{_times(long, heat)} as long", long
        yield "The same, peak memory of a process", f"{heat['memory'] / 1e6:.0f} MB", heat
        one, two = bench.pair("solves.heat", bench.repeats, n=2 * n - 1)
        yield "Heat, n = 2^21 - 1, 2 processes against 1", f"{_times(one, two)} as fast", two
        run = bench.launch("solves.heat", n=16 * n - 1, repeats=1)
        yield "Heat, n = 2^24 - 1", f"{run['seconds']:.0f} s in {run['all_memory'] / 1e9:.1f} GB", run
        yield in_qr("One heat step in extended spaces, n = 2^20 - 1", "solves.extended_step", n=n - 1, repeats=1)
        yield in_qr("Allen-Cahn, n = 2^20, rank 8, 100 steps", "solves.allen_cahn", n=n, repeats=1)
        run = bench.launch("solves.small_allen_cahn", ranks=1)
        gain = f"{run['rk45_seconds'] / run['seconds']:.0f} times as fast as RK45"
        yield "Allen-Cahn, n = 256, rank 2, 1 process", gain, run
        run = bench.launch("kernels.orthogonalisation", n=n, repeats=1)
        yield "TSQR of 2^20 x 32", f"{run['slepc_seconds'] / run['seconds']:.2f} times as fast as SLEPc", run
        run = bench.launch("kernels.tridiagonal", n=n, repeats=1)
        yield "Tridiagonal block solve", f"{run['seconds'] / run['lapack_seconds']:.2f} times LAPACK's time", run

    table("Tensor grids", ("Work", "Measured", "Error"), ((*row, f"{run['error']:.1e}") for *row, run in rows()))
    _by_phase(timed)


def kernels(bench):
    run = bench.launch("kernels.rates", repeats=1, n=N // bench.shrink)
    title = f"Kernels on 2^20 x 32: a process has {run['gemm'] / 1e9:.0f} GFlop/s and {run['bandwidth'] / 1e9:.0f} GB/s"
    rows = (
        (name, f"{kernel['seconds']:.3f}", f"{kernel['gemm']:.0%}", f"{kernel['bandwidth']:.0%}")
        for name, kernel in run.items()
        if isinstance(kernel, dict)
    )
    table(title, ("Kernel", "Seconds", "Share of GEMM rate", "Share of bandwidth"), rows)


def methods(bench):
    names = ("runge", "rk3", "rk4", "implicit", "auto")

    def rows():
        for example in ("heat", "riccati", "allen-cahn", "rank-adaptive"):
            for tolerance in (1e-3, 1e-5):
                runs = bench.launch(
                    "solves.methods", 1, 1, name=example, n=SIZES[example], tolerance=tolerance, names=names
                )
                cells = (f"{runs[m]['seconds']:.2f} ({runs[m]['error']:.0e})" for m in names)
                yield example, f"{tolerance:.0e}", *cells

    table("Seconds (and error) of each method, on 1 process", ("Example", "Tolerance", *names), rows())


def solvers(bench):
    side = round(1000 / bench.shrink**0.5)

    def rows():
        for name, preconditioner in (("direct", "lu"), ("iterative", "gamg"), ("automatic", None)):
            run = bench.launch("solves.plane", side=side, preconditioner=preconditioner, repeats=1)
            phases = (f"{run['phases'][phase]:.1f}" for phase in ("factorise", "solve"))
            yield name, f"{run['seconds']:.1f}", *phases, f"{run['memory'] / 1e9:.1f}", f"{run['error']:.1e}"

    head = ("Solver", "Seconds", "Setting up", "Solving", "GB on a process", "Error")
    table("A 2D Laplacian with 10^6 rows as A", head, rows())
