"""The paper's methods in the loop of steps. They serve one equation, whose state has low rank after every step."""

import math
from dataclasses import replace

from perk_dist.arrays import EPS, Array
from perk_dist.cores.truncation import Truncation
from perk_dist.flows.steps.costs import Cost
from perk_dist.flows.steps.flow import Step
from perk_dist.integrate.settings import Settings
from perk_dist.integrate.stepping.flow_choice import Attempt, Choice
from perk_dist.integrate.stepping.methods import STAGE_PART
from perk_dist.paper.methods import Iterate, projected_step, schemes
from perk_dist.paper.rebuilt import RebuiltSpace, RebuiltStages
from perk_dist.paper.tangent import KeptStages, has_full_rank
from perk_dist.spaces.fields import Fields

# A state that has been truncated shows its rank again above this part of its norm.
RECOVERED = 100 * EPS


class ProjectedMethod:
    """A `Method` in the adaptive spaces, which are kept from step to step, or in the paper's, which are built anew."""

    holds_factors = True

    def use(self, flow: str, settings: Settings) -> tuple[int, int]:
        self.choice = Choice(flow, Cost(0.0, math.inf))
        self.scheme = schemes(settings)[flow]
        self.settings = settings
        return self.scheme.order, self.scheme.error_order

    def step(self, fields: Fields, cores: dict[str, Array], attempt: Attempt) -> tuple[Choice, Step]:
        ((name, space),) = fields.by_name.items()
        settings = self.settings
        t, h, share, ahead, *_ = attempt
        rtol = settings.krylov_tolerance * share
        rule = settings.truncation(space.bases.symmetric, share)

        def T(Z: Array, rule: Truncation = rule) -> Iterate:
            Y = space.format.truncated(Z, rule)[0]
            return Iterate(Y.matrix, Y)

        Y_n = Iterate(cores[name])
        if settings.max_rank or isinstance(space, RebuiltSpace):  # only then is there a tangent space
            Y_n = fields.team.share(T(Y_n.S, replace(rule, rtol=RECOVERED)))
        tangent = has_full_rank(Y_n, settings.max_rank, rtol)
        if isinstance(space, RebuiltSpace):
            rebuilt = RebuiltStages(space, Y_n.S, h, ahead, rtol, tangent)
            try:
                step = projected_step(self.scheme, rebuilt, T, t, Y_n, h, estimate=not settings.step)
            finally:  # a rejected step starts again in the bases that it leaves
                cores[name] = space.bases.fit(rebuilt.start)
        else:
            equation = fields.kept[0].equation()
            equation.rounding = STAGE_PART * rtol
            kept = KeptStages(equation, h, tangent)
            step = projected_step(self.scheme, kept, T, t, Y_n, h, estimate=not settings.step)
        return self.choice, step._replace(
            end={name: step.end}, error=None if step.error is None else {name: step.error}
        )
