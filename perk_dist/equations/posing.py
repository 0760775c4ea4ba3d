"""From the user's equation and start to checked and distributed ones. All collective."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from perk_dist.arrays import norm
from perk_dist.cores.products import multi_mode_dot
from perk_dist.equations.equation import Algebraic, Coupled, Equation, TensorEquation
from perk_dist.equations.initial import held_value, initial_tensor, initial_value
from perk_dist.equations.system import Sides, System, Systems, matrix_sides, started, system_of
from perk_dist.equations.tensor import tensor_sides
from perk_dist.equations.terms.features import Search
from perk_dist.equations.terms.term import Neighbourhood, check_known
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
    sides = {own: _sides(cleanup, team, part) for own, part in fields.items()}
    layouts = {name: [side.layout for side in found.pencils] for own, found in sides.items() for name in own}
    _check_beside(sides)
    systems = []
    auxiliary = []
    for own, found in sides.items():
        around = Neighbourhood(own[0], layouts, found.as_tensor, dict(zip(("value", "rate"), own)) if own[1:] else {})
        systems.append(replace(found.system(span, around), names=own, algebraic=isinstance(fields[own], Algebraic)))
        for name, pencils, term in around.auxiliary:
            values = system_of(pencils, [term], span, found.as_tensor)
            auxiliary.append(replace(values, names=(name,), algebraic=True, auxiliary=True))
    starts: dict[str, Any] = {}
    for system, part in zip(systems, fields.values()):
        if system.algebraic and initial.get(system.names[0]) is not None:
            raise InputError(f"the field {system.names[0]} is algebraic, so the others determine it; give it no start")
        starts |= {name: _start(system, name, part, span, initial.get(name)) for name in system.names}
    starts |= {own.names[0]: held_value(initial_tensor(own.pencils, None)) for own in auxiliary}
    alone = len(starts) == 1
    keeps_trace = alone and any(part.is_quantum for part in fields.values())
    systems = [replace(own, alone=alone, symmetric=own.symmetric and alone) for own in (*systems, *auxiliary)]
    systems = [started(own, span, starts, keeps_trace) for own in systems]
    for system in systems:
        if not (alone or all(side.definite for side in system.pencils)):
            raise InputError(f"the mass matrices of the field {system.names[0]} must be symmetric positive definite")
    real = all(system.real for system in systems)
    return Systems(replace(system, real=real) for system in systems), starts


def _sides(cleanup: ExitStack, team: Team, equation: Any) -> Sides:
    equation = equation.equation if isinstance(equation, Algebraic) else equation
    return (tensor_sides if isinstance(equation, TensorEquation) else matrix_sides)(cleanup, team, equation)


def _start(system: System, name: str, equation: Any, span: Span, given: Any) -> Any:
    try:
        if system.as_tensor:
            return held_value(initial_tensor(system.pencils, given))
        equation.check(span, given)
        return initial_value(system.pencils, given, kets=equation.is_quantum)
    except InputError as error:
        error.args = (f"in the field {name}: {error}",) if name else error.args
        raise


def _check_beside(sides: Mapping[tuple[str, ...], Sides]) -> None:
    """Raises unless these can be fields beside each other."""
    for (first, a), (second, b) in combinations(sides.items(), 2):
        what = f"the fields {first[0]} and {second[0]}"
        if a.as_tensor != b.as_tensor:
            raise InputError(f"{what} must both have an Equation, or both a TensorEquation")
        if len(a.pencils) != len(b.pencils):
            raise InputError(
                f"{what} have {len(a.pencils)} and {len(b.pencils)} modes, but need equally many; a coordinate that a"
                " field lacks has an operator of 1 x 1"
            )
        pairs = [(p.layout, q.layout) for p, q in zip(a.pencils, b.pencils) if p.layout.size == q.layout.size]
        if not all([own.matches(other) for own, other in pairs]):
            raise InputError(f"the rows of {what} are not split over the processes alike")


def explore(systems: Systems, search: Search, starts: Values) -> None:
    """Lets each term find its features, with inputs of the size of the starts."""
    sizes = {name: _largest_entry(systems.team, as_tucker(X)) for name, X in starts.items()}
    with systems.team.phase("terms"):
        for system in systems:
            for term in system.terms:
                term.explore(search, {"": sizes[system.names[0]]} | sizes)


def _largest_entry(team: Team, X: Tucker) -> float:
    """Returns about the largest modulus of its entries."""
    return team.share(norm(multi_mode_dot(X.held_core, [np.diag(column_scales(team, F)) for F in X.factors])))
