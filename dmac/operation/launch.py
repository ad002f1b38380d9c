"""Real runs. Nothing here opens a private file: each agent does that in its own process."""

import importlib
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dmac_agent.algorithms.neighbourhood import neighbourhoods_for
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.verdict import explain
from dmac_agent.lifecycle import run_agent
from dmac_agent.privacy.accountant import protection
from dmac_agent.runs.context import AgentOptions
from dmac_coordinator.runlog import latest_run, read_log
from dmac_coordinator.service import Launch, coordinate
from dmac_protocol.errors import DmacError, ExitStatus, PeerError
from dmac_protocol.limits import MAX_LOCAL_AGENTS
from dmac_protocol.messages import Outcome
from dmac_protocol.network import Network
from dmac_protocol.schema import FORMAT

Summary = dict[str, Any]


@dataclass(frozen=True)
class LaunchOptions:
    """`overrides` are the options that changed network.toml, for an agent that is started again."""

    overrides: dict[str, Any] = field(default_factory=dict)
    restarts: int = 0
    resume: bool = False
    keep_journal: bool = False


def as_flags(options: dict[str, Any]) -> list[str]:
    return [f"--{key.replace('_', '-')}={value}" for key, value in options.items() if value is not None]


def dmac_command(*arguments: str) -> list[str]:
    # -P: a dmac.py or random.py of the user's, in the working folder, must not be imported.
    return [sys.executable, "-P", "-m", "dmac", *arguments]


def briefing(network: Network, parameters: Parameters) -> list[str]:
    """What a user should know before a run."""
    account, headroom = parameters.account, network.bounds.headroom
    epsilon = "no ε" if account.epsilon is None else f"ε = {account.epsilon:.3g}"
    lines = [
        f"{len(network.agents)} agents, {parameters.rule}, privacy {network.privacy.mode}: {epsilon}. "
        + protection(network)
    ]
    if account.imbalance_rms:
        lines.append(f"Expected imbalance from the noise: {account.imbalance_rms:.3g} MW RMS a period.")
        if headroom is not None and 3 * account.imbalance_rms > headroom:
            lines.append(
                f"Warning: the noise could exceed the system's headroom of about {headroom:g} MW, and the run would "
                "then end as infeasible. Raise --epsilon, lower --delta, or use a mode with less noise."
            )
    return lines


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
        "round_seconds": outcome.round_seconds,
        "price": outcome.price,
        "shortfall": outcome.shortfall,
        "culprit": outcome.culprit,
        "epsilon": None,
    }


def settings_of(network: Network, parameters: Parameters) -> Summary:
    return {
        "privacy": network.privacy.mode,
        "rule": parameters.rule,
        "step": parameters.step,
        "epsilon": parameters.account.epsilon,
        "delta": network.privacy.delta,
        "protects": protection(network),
        "expected_imbalance": parameters.account.imbalance_rms,
    }


def coordinate_run(
    system: Path, network: Network, parameters: Parameters, listen: str | None = None, launch: Launch | None = None
) -> Summary:
    settings = settings_of(network, parameters)
    ending = coordinate(system, network, settings, listen, launch)
    summary = summary_of(ending.outcome, ending.cause or explain(ending.outcome, parameters))
    return summary | settings | {"run": ending.run, "bytes_sent": ending.outcome.bytes_sent}


def run_here(system: Path, network: Network, parameters: Parameters, options: LaunchOptions) -> Summary:
    """Launch every agent on this machine, and coordinate them."""
    if len(network.agents) > MAX_LOCAL_AGENTS:
        raise DmacError(f"one machine runs at most {MAX_LOCAL_AGENTS:,} agents; use `dmac simulate` or `dmac deploy`")
    neighbourhoods = {
        neighbourhood.member.id: neighbourhood for neighbourhood in neighbourhoods_for(network, parameters, network.ids)
    }
    run = _run_to_resume(system) if options.resume else os.urandom(6).hex()
    if network.periods > 1:
        importlib.import_module("dmac_agent.economics.quadratic")
    if parameters.account.mask_scale:
        importlib.import_module("cryptography.hazmat.primitives.asymmetric.x25519")

    def serve(agent_id: str) -> int:
        try:
            own = AgentOptions(keep_journal=options.keep_journal, launched_for=run)
            outcome = run_agent(system, neighbourhoods[agent_id], own, say=lambda _: None).outcome
        except DmacError as error:
            if not isinstance(error, PeerError):
                sys.stderr.write(f"agent {agent_id}: {error}\n")
            return error.status
        return outcome.code if outcome else ExitStatus.INTERNAL

    def command(agent_id: str) -> list[str]:
        flags = as_flags({"id": agent_id, "launched_for": run, **options.overrides})
        return dmac_command("agent", str(system.absolute()), *flags, *["--keep-journal"] * options.keep_journal)

    return coordinate_run(system, network, parameters, launch=Launch(run, serve, command, options.restarts))


def _run_to_resume(system: Path) -> str:
    run = latest_run(system)
    last = read_log(system, run)[-1:] if run else []
    if run is None or any(entry.get("status", "failed") != "failed" for entry in last):
        raise DmacError(f"{system}: there is no unfinished run; drop --resume")
    return run
