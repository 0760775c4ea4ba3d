"""Whether a core is held as a train or as an array: whichever is less work, as far as that can be foreseen."""

import math
from dataclasses import replace

from perk_dist.cores.train import FEW_MODES, MOST_AXES, as_array, as_train
from perk_dist.equations.density import density_of
from perk_dist.equations.posing import Values
from perk_dist.equations.system import System, Systems
from perk_dist.equations.terms.sampled import SampledTerm
from perk_dist.equations.terms.source import BoundSource
from perk_dist.errors import InputError
from perk_dist.flows.trains.sweeps import RADAU_STAGES
from perk_dist.integrate.settings import Settings
from perk_dist.reduced import work

# A basis is taken to reach so many columns, and a bond this rank.
TYPICAL_COLUMNS = 16
TYPICAL_BOND = 20
# A run with an array applies the equation about so often; or with sources alone, where it is exact, so often.
ARRAY_SLOPES = 400
EXACT_SLOPES = 40
# A run with a train and its companion make about so many sweeps.
TYPICAL_SWEEPS = 60
# At each mode, a sweep makes so many calls of NumPy, and applies so many matrices to each axis of the centre.
SITE_CALLS = 400
SITE_PRODUCTS = 40


def prefers_train(system: System) -> bool:
    """Returns whether a train would be less work. Tests replace this function to force either format. Local."""
    columns = [min(layout.size, TYPICAL_COLUMNS) for layout in system.layouts]
    if len(columns) > MOST_AXES:
        return True
    acting = [*columns, *(k for term in system.products for k, M in zip(columns, term.matrices) if M)]
    is_exact = len(system.sources) == len(system.terms) and not system.time_functions
    array = (EXACT_SLOPES if is_exact else ARRAY_SLOPES) * math.prod(columns) * sum(k + 2 * work.ENTRY for k in acting)
    cuts = range(len(columns) + 1)
    bonds = [min(math.prod(columns[:cut]), math.prod(columns[cut:]), TYPICAL_BOND) for cut in cuts]
    centres = [RADAU_STAGES * r * k * s * (r + k + s) for r, k, s in zip(bonds, columns, bonds[1:])]
    train = TYPICAL_SWEEPS * sum(SITE_CALLS * work.CALL + SITE_PRODUCTS * centre for centre in centres)
    # In few modes the samples of an array see every feature of a function of the coordinates.
    has_landmarks = any(term.features.landmarks for term in system.terms)
    return len(columns) > 4 and train < array and not has_landmarks


def obstacle(system: System, settings: Settings) -> str | None:
    """Returns what keeps the core from being a train, if anything does. Local."""
    general = [term for term in system.terms if term not in (*system.sources, *system.products)]
    if len(system.pencils) < 3 or not system.alone:
        return "several fields, a wave, or a pointwise term whose values have another shape"
    if settings.method not in ("auto", "implicit"):
        return f"the method {settings.method}"
    if not all(isinstance(term, SampledTerm) for term in general):
        return "a term that is a function of your own"
    if any(isinstance(term, SampledTerm) and term.outer.matrices for term in general):
        return "the outer operator of a pointwise term"
    return "mass matrices beside a pointwise term" if general and any(side.E for side in system.pencils) else None


def with_format(systems: Systems, settings: Settings, starts: Values, wanted: bool) -> Systems:
    """Returns the equations with their sources as trains if that is `wanted` and can be, or as arrays. Collective."""
    cause = obstacle(systems[0], settings)
    modes = len(systems[0].pencils)
    if cause and modes > MOST_AXES:
        raise InputError(f"{modes} modes need a train for the core, and that does not take {cause}")
    if cause and wanted and modes > FEW_MODES:
        systems.team.log(f"core: an array, as a train does not take {cause}")
    is_train = wanted and not cause

    def converted(system: System) -> System:
        terms = [
            term.with_core(system.team.decide(as_train if is_train else as_array, term.core))
            if isinstance(term, BoundSource) and modes > 2
            else term
            for term in system.terms
        ]
        density = density_of(system, settings.span, starts[system.names[0]]) if is_train else None
        return replace(system, terms=terms, as_train=is_train, density=density)

    return Systems(map(converted, systems))
