#!/usr/bin/env python
"""Makes what is generated in the manual: the reference, and the output and the pictures of each page's examples.

In a page, a `python` or `toml` block is saved under the name in its first line, and `sh` blocks are run. A `text` block
right after one of those shows its output. The picture figures/a-b.png is the file a/b.png that the commands write.
"""

import argparse
import inspect
import re
import shutil
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
SECTIONS = {
    "Solving": "solve load Result",
    "Equations": "Equation TensorEquation Coupled algebraic wave lyapunov riccati lindblad second_order Varying",
    "Terms": "Source Product Pointwise Polynomial Entrywise",
    "Matrices and tensors": "LowRank Tucker Train",
    "Control": "lqr kalman OptimalGain feedback balanced_truncation ReducedModel",
    "Methods": "Tableau phi krylov_bounds",
    "Errors": "PerkError InputError ComputationError Stopped PerkWarning",
}
OPERATORS = {"__add__": "X + Y", "__mul__": "c * X", "__getitem__": "X[i, j]", "__matmul__": "X @ v"}
INTRODUCTION = """# Reference

Every public name, from its docstring; `scripts/manual.py` writes this page. *Collective* means that all processes
must make the call together. [The Python API](python.md) says how matrices may be given. The examples begin with
`import numpy as np` and `from perk_dist import *`.
"""


def follow(page, folder):
    """Saves each file of the page and runs its commands. Returns what each block prints, and what the page shows."""
    found = []
    (folder / ".venv").symlink_to(sys.prefix)
    for block in BLOCK.finditer(page.read_text()):
        language, text, shown = block.groups()
        if language == "sh":
            command = ["timeout", "200", "bash", "-ec", text]
            done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr
            found.append((done.stdout, shown))
        else:
            (folder / re.match(r"# (\S+)\n", text)[1]).write_text(text)
    return found


def pictures(page, folder):
    """The files that its commands wrote, each with its place in the manual if the page shows it."""
    places = {file: "-".join(file.relative_to(folder).parts) for file in folder.glob("[!.]*/**/*.png")}
    places |= {file: file.name for file in folder.glob("*.png")}
    return {file: ROOT / "docs" / "figures" / name for file, name in places.items() if f"/{name})" in page.read_text()}


def refresh(page):
    with TemporaryDirectory() as folder:
        printed = iter(follow(page, Path(folder)))
        for file, place in pictures(page, Path(folder)).items():
            shutil.copy(file, place)

    def with_output(block):
        output = next(printed)[0] if block[1] == "sh" else None
        return block[0] if block[3] is None else f"```sh\n{block[2]}```\n\n```text\n{output}```\n"

    page.write_text(BLOCK.sub(with_output, page.read_text()))


def _signature(name, item):
    if inspect.isclass(item) and (issubclass(item, Exception) or name in ("Result", "ReducedModel", "OptimalGain")):
        return name
    given = inspect.signature(item)
    plain = [p.replace(annotation=p.empty) for p in given.parameters.values() if p.name != "self"]
    return f"{name}{given.replace(parameters=plain, return_annotation=given.empty)}"


def _paragraph(text):
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    text = re.sub(r"`[^`]*`|\*", lambda match: "\\*" if match[0] == "*" else match[0], text.replace("\n    ", " "))
    return re.sub(r"^(\w+(?:, \w+)*): ", r"- `\1`: ", text, flags=re.MULTILINE)


def _members(item):
    """Its public methods and properties, as the rows of a table."""
    for name, member in vars(item).items():
        member = getattr(item, name, None)
        is_value = isinstance(member, property | cached_property)
        if (name in OPERATORS or name[0] != "_") and (inspect.isroutine(member) or is_value):
            use = OPERATORS.get(name) or (name if is_value else _signature(name, member))
            use = use.replace("i, j", "i, j, ...") if item.__name__ == "Tucker" else use
            text = re.sub(r"^(\w+(?:, \w+)*): ", r"`\1`: ", inspect.getdoc(member), flags=re.MULTILINE)
            yield f"| `{use}` | {' '.join(text.split())} |"


def reference():
    import perk_dist  # which starts MPI

    parts = [INTRODUCTION.strip()]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            item = getattr(perk_dist, name)
            parts += [
                f"### {name}",
                f"`{_signature(name, item)}`",
                *map(_paragraph, inspect.getdoc(item).split("\n\n")),
            ]
            if name in ("LowRank", "Tucker", "Result", "ReducedModel", "OptimalGain"):
                parts.append("\n".join(["| Member | Gives |", "|---|---|", *_members(item)]))
    return "\n\n".join(parts) + "\n"


def draw_factors(file):
    """X = U diag(s) V^H on three processes."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch, Rectangle

    axes, colours = Figure(figsize=(8.5, 3.3), layout="constrained").subplots(), ("#a6cee3", "#b2df8a", "#fdbf6f")

    def box(x, y, width, height, label="", **style):
        axes.add_patch(Rectangle((x, y), width, height, edgecolor="black", **style))
        axes.text(x + width / 2, y + height / 2, label, ha="center", va="center")

    box(0, 0, 7.5, 9, "X\n\nm x n,\nnever formed", facecolor="none", linestyle="--")
    box(12.2, 7.6, 1.4, 1.4, "s", facecolor="lightgrey")
    for rank, colour in enumerate(colours):
        box(10, 6 - 3 * rank, 1.4, 3, "U", facecolor=colour)
        box(14.4 + 2.5 * rank, 7.6, 2.5, 1.4, "$V^H$", facecolor=colour)
    axes.text(8.75, 4.5, "=", ha="center", va="center", fontsize=16)
    owners = {f"process {rank}": colour for rank, colour in enumerate(colours)} | {"every process": "lightgrey"}
    handles = [Patch(facecolor=colour, edgecolor="black", label=owner) for owner, colour in owners.items()]
    axes.legend(handles=handles, title="held by", loc="lower right", frameon=False)
    axes.set(xlim=(-0.2, 22.2), ylim=(-0.2, 9.2), aspect="equal")
    axes.axis("off")
    axes.figure.savefig(file, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="just these (default: all)")
    for page in parser.parse_args().pages:
        refresh(page)
    draw_factors(ROOT / "docs" / "figures" / "factors.png")
    (ROOT / "docs" / "reference.md").write_text(reference())  # last, as no mpirun can follow the start of MPI


if __name__ == "__main__":
    main()
