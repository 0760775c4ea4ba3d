"""From the user's equation and start to checked and distributed ones. All collective."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from perk_dist.arrays import norm
from perk_dist.cores.products import multi_mode_dot
from perk_dist.equations.equation import Coupled, Equation, TensorEquation
from perk_dist.equations.initial import initial_fingerprint, initial_value
from perk_dist.equations.system import System, assemble, started
from perk_dist.equations.tensor import assemble_tensor, initial_tensor
from perk_dist.equations.terms.features import Search
from perk_dist.errors import InputError
from perk_dist.linalg.blocks.tall import column_scales
from perk_dist.linalg.tucker import Tucker, tucker_fingerprint
from perk_dist.parallel.team import Team

Span = tuple[float, float]


def posed(
    cleanup: ExitStack, team: Team, equation: Equation | TensorEquation | Coupled, span: Span, initial: Any
) -> tuple[System, Any]:
    """The start is a `LowRank` or a `Tucker`, or for fields a dict of those."""
    if isinstance(equation, Coupled):
        return _fields(cleanup, team, equation, span, {} if initial is None else initial)
    if isinstance(initial, Mapping):
        raise InputError("only a Coupled equation or a wave takes its start by name")
    system = _assembled(cleanup, team, equation, span, ())
    if isinstance(equation, TensorEquation):
        X = initial_tensor(system.pencils, initial)
        return started(system, span, X, keeps_trace=False), X
    equation.check(span, initial)
    start = initial_value(system.pencils, initial, kets=equation.is_quantum)
    return started(system, span, start, keeps_trace=equation.is_quantum), start


def explore(system: System, search: Search, start: Any) -> None:
    """Lets each term find its features, with inputs of the size of the start."""
    sizes = {name: _largest_entry(system.team, X) for name, X in (start if system.names else {"": start}).items()}
    with system.team.phase("terms"):
        for name, part in (system.parts or {"": system}).items():
            for term in part.terms:
                term.explore(search, sizes | {"": sizes[name]})


def _largest_entry(team: Team, X: Any) -> float:
    """Returns about the largest modulus of the entries of a `LowRank` or a `Tucker`."""
    core, factors = (X.core, X.factors) if isinstance(X, Tucker) else (np.diag(X.s), (X.U, X.V))
    return team.share(norm(multi_mode_dot(core, [np.diag(column_scales(team, F)) for F in factors])))


def start_fingerprint(system: System, X: Any) -> Any:
    """The same for any factors of one start."""
    if isinstance(X, Mapping):
        return [start_fingerprint(system, field) for field in X.values()]
    layouts = [side.layout for side in system.pencils]
    return tucker_fingerprint(layouts, X) if system.is_tensor else initial_fingerprint(system.pencils, X)


def _assembled(
    cleanup: ExitStack, team: Team, equation: Equation | TensorEquation, span: Span, names: Sequence[str]
) -> System:
    if isinstance(equation, TensorEquation):
        system = assemble_tensor(cleanup, team, equation, span)
    else:
        system = assemble(cleanup, team, equation, span)
    for term in system.terms:
        check_known(term.fields, names, "a pointwise term")
    return system


def check_known(given: Sequence[str], names: Sequence[str], who: str) -> None:
    if unknown := [name for name in given if name not in names]:
        known = f"the fields are {', '.join(names)}" if names else "only a Coupled equation or a wave has fields"
        raise InputError(f"{who} names the unknown field {unknown[0]!r}; {known}")


def _fields(cleanup: ExitStack, team: Team, equation: Coupled, span: Span, initial: Any) -> tuple[System, Any]:
    names = equation.names
    if not isinstance(initial, Mapping):
        raise InputError(f'the start of fields must be a mapping by name, as in {{"{names[0]}": X}}')
    if not team.all(team.share(names) == names):
        raise InputError("the processes were given different fields")
    check_known([*initial], names, "the start")
    parts = {name: _assembled(cleanup, team, part, span, names) for name, part in equation.fields.items()}
    first = parts[names[0]]
    for name, part in parts.items():
        _check_alike(first, part, f"the fields {names[0]} and {name}")
        if not all(side.definite for side in part.pencils):
            raise InputError(f"the mass matrices of the field {name} must be symmetric positive definite")
    start, real = {}, True
    for name in names:
        part = parts.get(name, first)
        try:
            start[name] = (initial_tensor if part.is_tensor else initial_value)(part.pencils, initial.get(name))
        except InputError as error:
            error.args = (f"in the field {name}: {error}",)
            raise
        real = started(replace(part, symmetric=False), span, start[name], keeps_trace=False).real and real
    shared: dict[str, Any] = {"symmetric": False, "real": real, "order": equation.order, "names": tuple(names)}
    parts = {name: replace(part, **shared) for name, part in parts.items()}
    terms = [term for part in parts.values() for term in part.terms]
    return replace(parts[names[0]], terms=terms, parts=parts), start


def _check_alike(first: System, second: System, what: str) -> None:
    shapes = [tuple(side.layout.size for side in system.pencils) for system in (first, second)]
    if shapes[0] != shapes[1]:
        raise InputError(f"{what} have the shapes {shapes[0]} and {shapes[1]}, but all fields need the same")
    if first.is_tensor != second.is_tensor:
        raise InputError(f"{what} must both have an Equation, or both a TensorEquation")
    if not all([a.layout.matches(b.layout) for a, b in zip(first.pencils, second.pencils)]):
        raise InputError(f"the rows of {what} are not split over the processes alike")
