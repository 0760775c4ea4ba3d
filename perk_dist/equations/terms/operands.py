"""The inputs and the outer operator of a pointwise term, checked against the shapes of the fields. All collective."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from perk_dist.cores.products import in_mode
from perk_dist.equations.terms.product import Product
from perk_dist.equations.terms.sampled import Operand
from perk_dist.equations.terms.term import Neighbourhood, Pencils
from perk_dist.errors import InputError
from perk_dist.linalg.applying import acting_on, whole_shape
from perk_dist.linalg.operators.inputs import identity_rows
from perk_dist.linalg.operators.matrices import Matrix
from perk_dist.linalg.operators.pencil import Pencil
from perk_dist.parallel.layout import Layout


def named_input(item: Any, around: Neighbourhood) -> tuple[str, Product]:
    """Returns the field that an input reads, or the empty name for the term's own, and what is applied to it."""
    match item:
        case Product():
            return "", item
        case str() if item:
            return around.known(item, "a pointwise term"), Product()
        case (str() as field, Product() as product):
            return field and around.known(field, "a pointwise term"), product
    raise InputError(f"an input of a pointwise term must be a Product or a field's name, not {type(item).__name__}")


def _acts_from_the_right(product: Product, mode: int) -> bool:
    return mode == 1 and not isinstance(product.left, Mapping)


def input_operand(
    pencils: Pencils, source: Sequence[Layout], product: Product, around: Neighbourhood, what: str
) -> Operand:
    """Returns the product as an operand, which takes a field with the layouts `source` to the shape of the pencils."""
    given, time = product.by_mode(len(pencils))
    matrices = {}
    layouts = [*source]
    for mode, value in given.items():
        flipped = _acts_from_the_right(product, mode)
        name = f"the matrix for mode {mode} of {what}"
        M = acting_on(pencils[0].A.cleanup, value, source[mode], name, flipped, partial(around.layout, mode))
        matrices[mode] = M.adjoint() if flipped else in_mode(M, mode)
        layouts[mode] = matrices[mode].rows
    shape = tuple(layout.size for layout in layouts)
    wanted = tuple(side.layout.size for side in pencils)
    if any(size not in (1, own) for size, own in zip(shape, wanted)):
        raise InputError(f"{what} has the shape {shape}, which does not broadcast to {wanted}")
    spread = frozenset(mode for mode, size in enumerate(shape) if size != wanted[mode])
    if not all([mode in spread or layout.matches(pencils[mode].layout) for mode, layout in enumerate(layouts)]):
        raise InputError(f"the rows of {what} are not split over the processes like those of its field")
    return Operand(matrices, time, spread=spread)


def outer_operand(pencils: Pencils, product: Product) -> Operand:
    """Returns an outer operator whose matrices are all square."""
    (bound,) = product.bind(pencils)
    pairs = enumerate(zip(bound.matrices, bound.given or ()))
    return Operand({mode: M for mode, (M, given) in pairs if M and given}, bound.time)


def values_layouts(outer: Product, own: Sequence[Layout], around: Neighbourhood) -> list[Layout] | None:
    """Returns the layouts of the values that the outer operator takes, or None if they are the field's own."""
    shapes = {mode: whole_shape(M, own[mode]) for mode, M in outer.by_mode(len(own))[0].items()}
    if all(shape == (own[mode].size,) * 2 for mode, shape in shapes.items()):
        return None
    sizes = {mode: shape[not _acts_from_the_right(outer, mode)] for mode, shape in shapes.items()}
    return [around.layout(mode, sizes.get(mode, layout.size)) for mode, layout in enumerate(own)]


def identity_pencils(like: Pencils, layouts: Sequence[Layout]) -> Pencils:
    """Returns the sides of 0 = -X + G with these layouts."""
    operators = [Matrix(like[0].A.cleanup, layout, -identity_rows(layout) / len(layouts)) for layout in layouts]
    return Pencils(Pencil(A, None, "values_", True) for A in operators)
