"""How a run ended, in words, from public values."""

from dmac_agent.algorithms.parameters import Parameters
from dmac_protocol.display import Display
from dmac_protocol.errors import ExitStatus, name_some
from dmac_protocol.messages import Outcome
from dmac_protocol.size_limits import MAX_TOTALS


def explain(outcome: Outcome, parameters: Parameters) -> str:
    """One line on how the run ended and, if it failed, what to do about that."""
    steps = parameters.rule.steps
    if outcome.code is ExitStatus.CONVERGED:
        return f"converged in {outcome.rounds:,} {steps}"
    if parameters.lines and outcome.broken_lines:
        names = [name for row in outcome.broken_lines for name in parameters.lines.names[row : row + 1]]
        cause = f"no dispatch keeps within {name_some(names)}{_by_how_much(outcome, parameters.shown)}"
        return f"infeasible: {cause}; raise a limit, or change what is behind it"
    if outcome.code is ExitStatus.INFEASIBLE and outcome.shortfall:
        return _infeasible(outcome.shortfall, parameters.account.imbalance_rms, parameters.shown)
    gave_up = parameters.search == "newton" and outcome.rounds < parameters.max_rounds
    if outcome.code is ExitStatus.NOT_CONVERGED and gave_up:
        cause = "they did not settle" if outcome.search else "some owner's cost is neither linear nor quadratic"
        return f"not converged: search is newton, but {cause}; use --search auto, which then takes splitting"
    if outcome.code is ExitStatus.NOT_CONVERGED:
        if parameters.step > parameters.stable_step:
            cure = f"alpha = {parameters.step:g} is unstable; drop it, or keep it below {parameters.stable_step:.2g}"
        elif parameters.tree and (outcome.rounds >= MAX_TOTALS or not parameters.adaptive):
            cure = "loosen --tolerance, and drop any rho"
        elif parameters.adaptive:
            cure = "raise --max-rounds, or loosen --tolerance"
        else:
            cure = "raise --max-rounds, or use --privacy local with no alpha or rho, so that the step adapts"
        return f"not converged after {outcome.rounds:,} {steps}: {cure}"
    return outcome.code.meaning


def _worst(shortfall: list[float]) -> tuple[float, str]:
    """The largest shortfall, and in words the periods that have one."""
    period, worst = max(enumerate(shortfall, 1), key=lambda item: abs(item[1]))
    if len(shortfall) == 1:
        return worst, ""
    short = [number for number, value in enumerate(shortfall, 1) if abs(value) > 1e-3 * abs(worst)]
    runs: list[list[int]] = []
    for number in short:
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    spans = name_some([f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs])
    return worst, f" in period {period}, the worst" + (f" of periods {spans}" if len(short) > 1 else "")


def _by_how_much(outcome: Outcome, shown: Display) -> str:
    """In words, how far the limits must give. Only Newton steps find that, so it is empty otherwise."""
    if outcome.search != "newton" or not outcome.shortfall:
        return ""
    worst, when = _worst(outcome.shortfall)
    return f", by {shown.text(abs(worst), spec='.5g')}{when}"


def _infeasible(shortfall: list[float], noise: float, shown: Display) -> str:
    worst, when = _worst(shortfall)
    if worst > 0:
        fault = f"demand exceeds capacity by {shown.text(worst, spec='.5g')}{when}"
        cure = "add capacity, or shed that shortfall"
    else:
        fault = f"the lowest outputs exceed demand by {shown.text(-worst, spec='.5g')}{when}"
        cure = "lower some pmin"
    if len(shortfall) > 1:
        cure += ". Ramp limits or storage can also be the cause"
    if not noise:
        return f"infeasible: {fault}; {cure}"
    if abs(worst) < 4 * noise:
        cure = f"the noise may be the whole cause, so lower --delta or use --privacy exact; failing that, {cure}"
    return f"infeasible: with about {shown.rough(noise)} of privacy noise, {fault}; {cure}"


def search_notes(search: str | None, parameters: Parameters) -> list[str]:
    """Why the run took the slower search, unless that was asked for."""
    if search != "splitting":
        return []
    unseen = "some owner's cost is neither linear nor quadratic, or Newton steps did not settle"
    reason = unseen if parameters.search == "auto" else parameters.why_splitting
    return [f"the search was splitting, because {reason}"] if reason else []


def price_warnings(outcome: Outcome) -> list[str]:
    periods = f" in period {name_some(list(map(str, outcome.open_prices)))}" if len(outcome.price or ()) > 1 else ""
    text = f"the price is not unique{periods}: supply is exactly at a limit, so a lower price would be valid too"
    return [text] if outcome.open_prices else []
