"""How a run ended, in words, from public values."""

from dmac_agent.plan import Plan
from dmac_protocol.errors import ExitStatus
from dmac_protocol.messages import Outcome


def explain(outcome: Outcome, plan: Plan) -> str:
    if outcome.code is ExitStatus.CONVERGED:
        return f"converged in {outcome.rounds:,} rounds"
    if outcome.code is ExitStatus.INFEASIBLE and outcome.shortfall:
        return _infeasible(outcome.shortfall, plan.account.imbalance_rms)
    if outcome.code is ExitStatus.NOT_CONVERGED:
        if plan.step > plan.stable_step:
            cure = f"alpha = {plan.step:g} is unstable; drop it, or keep it below {plan.stable_step:.2g}"
        elif plan.adaptive:
            cure = "raise --max-rounds, or loosen --tolerance"
        else:
            cure = "raise --max-rounds, or use --privacy local with no alpha or rho, so that the step adapts"
        return f"not converged after {outcome.rounds:,} rounds: {cure}"
    return outcome.code.meaning


def _infeasible(shortfall: list[float], noise: float) -> str:
    period, worst = max(enumerate(shortfall, 1), key=lambda item: abs(item[1]))
    when = f" in period {period}, the worst" if len(shortfall) > 1 else ""
    if worst > 0:
        text = f"infeasible: demand exceeds capacity by {worst:.5g} MW{when}; add capacity, or shed that shortfall"
    else:
        text = f"infeasible: the lowest outputs exceed demand by {-worst:.5g} MW{when}; lower some pmin"
    if noise:
        text += f". The figure includes about {noise:.3g} MW of privacy noise, which may itself be the cause"
    return text
