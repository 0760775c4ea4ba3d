"""From the user's equation and start to checked and distributed ones. All collective."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from perk_dist.arrays import norm
from perk_dist.cores.products import multi_mode_dot
from perk_dist.equations.equation import Coupled, Equation, TensorEquation
from perk_dist.equations.initial import held_value, initial_tensor, initial_value
from perk_dist.equations.system import System, Systems, assemble, started
from perk_dist.equations.tensor import assemble_tensor
from perk_dist.equations.terms.features import Search
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import column_scales
from perk_dist.linalg.tucker import Tucker, as_tucker
from perk_dist.parallel.team import Team

Span = tuple[float, float]


# The `LowRank` or `Tucker` of each unknown, by name.
Values = Mapping[str, Any]


def posed(
    cleanup: ExitStack, team: Team, equation: Equation | TensorEquation | Coupled, span: Span, initial: Any
) -> tuple[Systems, Values]:
    """Returns the equations of all fields, and their starts."""
    if isinstance(equation, Coupled):
        fields = equation.unknowns
        initial = {} if initial is None else initial
    elif isinstance(initial, Mapping):
        raise InputError("only a Coupled equation or a wave takes its start by name")
    else:
        fields = {("",): equation}
        initial = {"": initial}
    names = [name for own in fields for name in own]
    if not isinstance(initial, Mapping):
        raise InputError(f'the start of fields must be a mapping by name, as in {{"{names[0]}": X}}')
    if not team.all(team.share(names) == names):
        raise InputError("the processes were given different fields")
    check_known([*initial], names, "the start")
    systems = []
    starts = {}
    for own, part in fields.items():
        if isinstance(part, TensorEquation):
            system = assemble_tensor(cleanup, team, part, span)
        else:
            system = assemble(cleanup, team, part, span)
        system = replace(system, names=own, alone=len(names) == 1, symmetric=system.symmetric and len(names) == 1)
        for term in system.terms:
            check_known(term.fields, names, "a pointwise term")
        for name in own:
            starts[name] = _start(system, name, part, span, initial.get(name))
            system = started(system, span, starts[name], keeps_trace=system.alone and part.is_quantum)
        systems.append(system)
        _check_beside(systems[0], system)
    real = all(system.real for system in systems)
    return Systems(replace(system, real=real) for system in systems), starts


def _start(system: System, name: str, equation: Any, span: Span, given: Any) -> Any:
    try:
        if system.as_tensor:
            return held_value(initial_tensor(system.pencils, given))
        equation.check(span, given)
        return initial_value(system.pencils, given, kets=equation.is_quantum)
    except InputError as error:
        error.args = (f"in the field {name}: {error}",) if name else error.args
        raise


def _check_beside(first: System, system: System) -> None:
    """Raises unless this can be a field beside the first."""
    what = f"the fields {first.names[0]} and {system.names[0]}"
    shapes = [tuple(layout.size for layout in own.layouts) for own in (first, system)]
    if shapes[0] != shapes[1]:
        raise InputError(f"{what} have the shapes {shapes[0]} and {shapes[1]}, but all fields need the same")
    if first.as_tensor != system.as_tensor:
        raise InputError(f"{what} must both have an Equation, or both a TensorEquation")
    if not all([a.matches(b) for a, b in zip(first.layouts, system.layouts)]):
        raise InputError(f"the rows of {what} are not split over the processes alike")
    if not (system.alone or all(side.definite for side in system.pencils)):
        raise InputError(f"the mass matrices of the field {system.names[0]} must be symmetric positive definite")


def check_known(given: Sequence[str], names: Collection[str], who: str) -> None:
    if unknown := [name for name in given if name not in names]:
        known = "only a Coupled equation or a wave has fields" if "" in names else f"the fields are {', '.join(names)}"
        raise InputError(f"{who} names the unknown field {unknown[0]!r}; {known}")


def explore(systems: Systems, search: Search, starts: Values) -> None:
    """Lets each term find its features, with inputs of the size of the starts."""
    sizes = {name: _largest_entry(systems.team, as_tucker(X)) for name, X in starts.items()}
    with systems.team.phase("terms"):
        for system in systems:
            for term in system.terms:
                term.explore(search, sizes | {"": sizes[system.names[0]]})


def _largest_entry(team: Team, X: Tucker) -> float:
    """Returns about the largest modulus of its entries."""
    return team.share(norm(multi_mode_dot(X.core, [np.diag(column_scales(team, F)) for F in X.factors])))
