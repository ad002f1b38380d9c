"""Attacks on a user's own system, in simulation."""

from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from dmac.studies.audit.distinguish import CONFIDENCE, epsilon_lower_bound, highest_bound
from dmac.studies.audit.recover import curvature_recovery
from dmac.systems.whole import WholeSystem
from dmac_agent.algorithms.parameters import Parameters, parameters_for
from dmac_agent.economics.agent_file import Blur
from dmac_agent.economics.best_response import needs_solver
from dmac_protocol.errors import ExitStatus
from dmac_protocol.network import Network
from dmac_protocol.schema import FORMAT
from dmac_topologies.connectivity import adjacency


def audit_system(
    whole: WholeSystem, agent_id: str | None, trials: int | None, seed: int, noise_factor: float
) -> dict[str, Any]:
    network, rng = whole.network, np.random.default_rng(seed)
    parameters = with_noise_scaled(parameters_for(network), noise_factor)
    slow = network.privacy.mode == "paper" and any(needs_solver(owner.spec) for owner in whole.owners)
    trials = trials or (300 if slow else 20_000)
    with_units = (owner.spec.id for owner in whole.owners if any(owner.spec.units()))
    target = network.member(agent_id or next(with_units, network.ids[0])).id
    plain = with_blur(whole, on=False)
    bound, claim = (
        epsilon_lower_bound(plain, parameters, network.ids.index(target), trials, rng),
        parameters.account.epsilon,
    )
    violated = claim is not None and bound > claim
    if claim is None:
        verdict = "no ε is claimed"
    elif claim >= highest_bound(trials):
        verdict = f"inconclusive, since {trials:,} trials cannot refute a claim as large as ε = {claim:.3g}"
    else:
        verdict = f"the claim of ε = {claim:.3g} is {'BROKEN' if violated else 'not refuted'}"
    return {
        "format": FORMAT,
        "exit_status": int(ExitStatus.CHECK_FAILED) if violated else 0,
        "message": f"For {target}, ε is at least {bound:.3g} with {CONFIDENCE:.0%} confidence: {verdict}.",
        "privacy": network.privacy.mode,
        "agent": target,
        "epsilon": claim,
        "epsilon_lower_bound": bound,
        "confidence": CONFIDENCE,
        "trials": trials,
        "violated": violated,
        "c2_recovery": curvature_recovery(plain, with_blur(whole, on=True), parameters, rng),
        "overheard": exposed_agents(network, replace(parameters, sends_mismatch=False)),
        "exposed": exposed_agents(network, parameters),
    }


def with_noise_scaled(parameters: Parameters, factor: float) -> Parameters:
    """The same claim with other noise."""
    scaled = {key: factor * getattr(parameters.account, key) for key in ("offset_scale", "mask_scale", "noise_factor")}
    return replace(parameters, account=replace(parameters.account, **scaled))


def with_blur(whole: WholeSystem, on: bool) -> WholeSystem:
    """Blur off for all, or on for all who can: with their own settings, or else the default ones."""
    owners = []
    for owner in whole.owners:
        blur = (owner.spec.blur or Blur()) if on and owner.spec.generators else None
        owners.append(replace(owner, spec=msgspec.structs.replace(owner.spec, blur=blur)))
    return replace(whole, owners=owners)


def exposed_agents(network: Network, parameters: Parameters) -> dict[str, list[str]]:
    """Each agent's neighbours that can recover its c2 alone.

    One that hears all that it hears can. Where z_y is sent any can, since the first prices show what it heard.
    """
    ids = network.ids
    heard = [{node, *near} for node, near in enumerate(adjacency(len(ids), network.edges()))]
    found = {
        name: [ids[other] for other in sorted(own - {node}) if parameters.sends_mismatch or own <= heard[other]]
        for node, (name, own) in enumerate(zip(ids, heard, strict=True))
    }
    return {name: others for name, others in found.items() if others}
