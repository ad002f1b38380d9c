"""A run in public terms: the briefing before it, and the keys of its JSON summary."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.privacy.claims import absence_shows, in_one_sentence, noise_warnings
from dmac_protocol.display import Display
from dmac_protocol.errors import as_sentence, name_some
from dmac_protocol.messages import Outcome
from dmac_protocol.network import Network
from dmac_protocol.rosters import survives_an_absence
from dmac_protocol.schema import FORMAT
from dmac_protocol.slots import Timetable, label_of, now

Summary = dict[str, Any]


def briefing(network: Network, parameters: Parameters, in_full: bool = False) -> list[str]:
    """What a user should know before a run."""
    account = parameters.account
    mode = network.privacy.mode
    epsilon = "no ε" if account.epsilon is None else f"ε = {account.epsilon:.3g}"
    lines = [f"{len(network.agents)} agents, {parameters.rule.name}, privacy {mode}"]
    lines[0] += "." if mode == "exact" and not in_full else f": {epsilon}."
    lines.append(parameters.protects if in_full else claim(network, parameters))
    if account.imbalance_rms:
        lines.append(f"Expected imbalance from the noise: {network.shown.rough(account.imbalance_rms)} RMS a period.")
    warnings = noise_warnings(network, account.imbalance_rms) + price_slips({"--fee": network.fee}, network.shown)
    return lines + warning_lines(warnings)


def price_slips(prices: dict[str, float | None], shown: Display) -> list[str]:
    """Warnings for options whose prices look as if they were typed per kWh."""
    if shown.price_per != "kWh":
        return []
    small = {option: price for option, price in prices.items() if price and abs(price) < 1}
    return [f"{option} is per MWh, so it is {shown.text(price, 'price')}" for option, price in small.items()]


def claim(network: Network, parameters: Parameters) -> str:
    """What the network protects, in one sentence where that is possible."""
    return in_one_sentence(network, parameters.rule.shows, parameters.newton_shows) or parameters.protects


def search_lines(parameters: Parameters) -> list[str]:
    """A note on why the splitting search would be taken, for commands that cannot know yet if owners link periods."""
    if parameters.tree is None or parameters.width == 1 or not parameters.why_splitting:
        return []
    return note_lines([f"linked periods and lines take the splitting search, because {parameters.why_splitting}"])


def service_briefing(network: Network, table: Timetable) -> list[str]:
    """What a user should know before the service starts, beyond the `briefing`."""
    lines = [f"Each slot of {table.length / 1000:g} s plans {network.periods} period(s)"]
    lines[0] += "." if network.privacy.mode == "exact" else ", and spends any ε anew."
    if not table.fast:
        first = max(table.start, table.next_to_agree(now() - round(1000 * table.step)))
        lines.append(f"It is agreed in the {table.window:g} s before it begins; the next is {label_of(first)}.")
    if network.privacy.mode in ("exact", "shared"):
        lines.append(absence_shows(network))
    lines += essential_lines(network)
    if not network.solver.stand_ins:
        lines += warning_lines(["an absent owner is not counted, so the plans will not balance; see --stand-ins"])
    if table.fast and table.end > now():
        lines += warning_lines(
            ["some of these slots are still to come, and can later be agreed only by the same owners"]
        )
    if not survives_an_absence(network):
        lines += warning_lines(
            ["with these owners and links, one absence can leave others out too; add some of either"]
        )
    return lines


def essential_lines(network: Network) -> list[str]:
    if not network.essential:
        return []
    return [f"Essential: {name_some(network.essential)}. While one is away, all keep to their last agreed plans."]


def warning_lines(warnings: Sequence[str]) -> list[str]:
    return [f"Warning: {as_sentence(warning)}" for warning in warnings]


def note_lines(notes: Sequence[str]) -> list[str]:
    return [f"Note: {note}." for note in notes]


def span(values: Sequence[float], spec: str) -> str:
    """One value, or the range of several."""
    low, high = (format(value, spec) for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def summary_of(outcome: Outcome, message: str) -> Summary:
    return {
        "format": FORMAT,
        "status": outcome.code.word,
        "exit_status": int(outcome.code),
        "message": message,
        "rounds": outcome.rounds,
        "totals": None,
        "hops": None,
        "search": outcome.search,
        "round_seconds": outcome.round_seconds,
        "price": outcome.price,
        "shortfall": outcome.shortfall,
        "culprit": outcome.culprit,
        "epsilon": None,
    }


def settings_of(network: Network, parameters: Parameters) -> Summary:
    return {
        "privacy": network.privacy.mode,
        "rule": parameters.rule.name,
        "step": parameters.step,
        "epsilon": parameters.account.epsilon,
        "times": network.times,
        "delta": network.privacy.delta,
        "protects": parameters.protects,
        "expected_imbalance": parameters.account.imbalance_rms,
        "warnings": noise_warnings(network, parameters.account.imbalance_rms),
    }


def anonymity_of(network: Network, parameters: Parameters) -> Summary:
    """With lines: the groups within which owners cannot be told apart, and those whose net supply shows."""
    if parameters.lines is None:
        return {}
    crowds: defaultdict[int, list[str]] = defaultdict(list)
    for name, crowd in zip(network.ids, parameters.lines.crowds, strict=True):
        crowds[crowd].append(name)
    return {"crowds": list(crowds.values()), "given_away": parameters.lines.given_away()}


def anonymity_lines(anonymity: Summary) -> list[str]:
    if not anonymity:
        return []
    lines = [
        f"Anonymous only among each other, less any colluders: {name_some(crowd, 40)}."
        for crowd in anonymity["crowds"]
        if len(crowd) > 1
    ]
    alone = [crowd[0] for crowd in anonymity["crowds"] if len(crowd) == 1]
    if alone:
        lines.append(f"Anonymous among nobody; only jitter and blur cover their costs: {name_some(alone, 40)}.")
    given_away = name_some(anonymity["given_away"], 40) or "no single owner"
    lines.append(f"The watched flows give away the net position of: {given_away}.")
    lines.append("They also show the demand behind each watched line, exactly. On a grid that can be one owner's.")
    return lines
