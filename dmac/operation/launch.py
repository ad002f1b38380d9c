"""Real runs. Nothing here opens a private file: each agent does that in its own process."""

import importlib
import logging
import os
import sys
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dmac.operation.logs import log_as, log_warnings
from dmac.operation.summary import Summary, settings_of, summary_of
from dmac.progress import ProgressLine
from dmac_agent.algorithms.neighbourhood import neighbourhoods_for
from dmac_agent.algorithms.parameters import Parameters
from dmac_agent.algorithms.rules import OWN_RULES
from dmac_agent.algorithms.verdict import explain, price_warnings, search_notes
from dmac_agent.lifecycle import run_agent
from dmac_agent.privacy.claims import noise_warnings, refuse_swamping
from dmac_agent.privacy.masks import pair_secret
from dmac_agent.runs.context import AgentOptions
from dmac_coordinator.launcher import Launcher
from dmac_coordinator.run_loop import coordinate
from dmac_coordinator.runlog import latest_run, read_log
from dmac_protocol.errors import VERDICTS, DmacError, ExitStatus, PeerError, require_unix
from dmac_protocol.keys import KeyPair
from dmac_protocol.network import Network
from dmac_protocol.size_limits import MAX_LOCAL_AGENTS

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LaunchOptions:
    """`overrides` are the options that changed network.toml, for an agent that is started again."""

    overrides: dict[str, Any] = field(default_factory=dict)
    restarts: int = 0
    resume: bool = False
    keep_journal: bool = False


def as_flags(options: dict[str, Any]) -> list[str]:
    if options.get("rule") in OWN_RULES:
        from dmac.operation.own_rule import reference_to

        options = options | {"rule": reference_to(options["rule"])}
    given = {key.replace("_", "-"): value for key, value in options.items() if value is not None}
    return [f"--{'' if x else 'no-'}{key}" if isinstance(x, bool) else f"--{key}={x}" for key, x in given.items()]


def dmac_command(*arguments: str) -> list[str]:
    # -P: a dmac.py or random.py of the user's, in the working folder, must not be imported.
    return [sys.executable, "-P", "-m", "dmac", *arguments]


def coordinate_run(
    system: Path, network: Network, parameters: Parameters, listen: str | None = None, launch: Launcher | None = None
) -> Summary:
    require_unix()
    refuse_swamping(network, parameters.account.imbalance_rms)
    settings = settings_of(network, parameters)
    with closing(ProgressLine()) as progress:
        run, outcome, cause = coordinate(system, network, settings, progress.show, listen, launch)
    summary = summary_of(outcome, cause or explain(outcome, parameters))
    summary["totals"], summary["hops"] = parameters.totals_and_hops(outcome.rounds)
    warnings = settings["warnings"] + price_warnings(outcome)
    summary["notes"] = search_notes(outcome.search, parameters)
    return summary | settings | {"warnings": warnings, "run": run, "bytes_sent": outcome.bytes_sent}


def run_here(system: Path, network: Network, parameters: Parameters, options: LaunchOptions) -> Summary:
    """Launch every agent on this machine, and coordinate them."""
    if len(network.agents) > MAX_LOCAL_AGENTS:
        raise DmacError(f"one machine runs at most {MAX_LOCAL_AGENTS:,} agents; use `dmac simulate` or `dmac deploy`")
    neighbourhoods = {
        neighbourhood.member.id: neighbourhood for neighbourhood in neighbourhoods_for(network, parameters, network.ids)
    }
    run = _run_to_resume(system) if options.resume else os.urandom(6).hex()
    preload(network, parameters)

    def serve(agent_id: str) -> int:
        log_as(f"agent {agent_id}", logging.WARNING)
        try:
            own = AgentOptions(keep_journal=options.keep_journal, launched_for=run)
            result = run_agent(system, neighbourhoods[agent_id], own)
        except DmacError as error:
            if not isinstance(error, PeerError):
                log.error("%s", error)
            return error.status
        assert result.outcome
        if result.outcome.code is ExitStatus.SPOILED and result.message != ExitStatus.SPOILED.meaning:
            log.error("%s", result.message)
        public = noise_warnings(network, result.expected_imbalance) + price_warnings(result.outcome)
        log_warnings(each for each in result.warnings if each not in public)
        return result.outcome.code

    def command(agent_id: str) -> list[str]:
        flags = as_flags({"id": agent_id, "launched_for": run, **options.overrides})
        if options.keep_journal:
            flags.append("--keep-journal")
        return dmac_command("agent", str(system.absolute()), *flags)

    return coordinate_run(system, network, parameters, launch=Launcher(run, serve, command, options.restarts))


def preload(network: Network, parameters: Parameters) -> None:
    """Load the agents' libraries before any round: under a launcher once, before they are forked."""
    if parameters.lines:
        importlib.import_module("scipy.optimize")
        importlib.import_module("dmac_agent.runs.own_flows")
    if network.has_suppliers:
        importlib.import_module("dmac_agent.economics.sharing")
    if network.periods > 1 or network.has_suppliers:
        importlib.import_module("dmac_agent.economics.wiring")
        importlib.import_module("dmac_agent.economics.quadratic")
        importlib.import_module("dmac_agent.algorithms.totals.splitting_agent")
    if parameters.matrix_rows:
        importlib.import_module("dmac_agent.algorithms.totals.newton_agent")
    if parameters.account.mask_scale or parameters.tree:
        throwaway = KeyPair.from_secret(bytes(32))
        pair_secret(throwaway, b"", throwaway.public, b"")  # Most of that library loads on first use.


def _run_to_resume(system: Path) -> str:
    run = latest_run(system)
    last = read_log(system, run)[-1:] if run else []
    if run is None or any(entry["event"] == "ended" and entry["code"] in VERDICTS for entry in last):
        raise DmacError(f"{system}: there is no unfinished run; drop --resume")
    return run
