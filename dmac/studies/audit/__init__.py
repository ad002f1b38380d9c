"""Attacks on a user's own system, in simulation."""

from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from dmac.studies.audit.absences import attack_absences
from dmac.studies.audit.attack import attack
from dmac.studies.audit.distinguish import CONFIDENCE, epsilon_lower_bound, highest_bound, suspects
from dmac.studies.audit.exposure import exposed_agents, overheard_agents
from dmac.studies.audit.recover import curvature_recovery
from dmac.studies.audit.score import TOLERANCE
from dmac.studies.audit.simulated_run import play
from dmac.studies.audit.tariffs import attack_tariffs
from dmac.studies.audit.unit_attack import attack_units
from dmac.studies.audit.view import TotalsView
from dmac.systems.whole_system import WholeSystem
from dmac_agent.algorithms.parameters import Parameters, parameters_for
from dmac_agent.economics.agent_file import Blur
from dmac_agent.units.generator import Generator
from dmac_protocol.errors import DmacError, ExitStatus
from dmac_protocol.schema import FORMAT


def audit_system(
    whole: WholeSystem, agent_id: str | None, trials: int | None, seed: int, noise_factor: float
) -> dict[str, Any]:
    """Run every attack that suits the system, and return the audit's JSON summary."""
    network = whole.network
    rng = np.random.default_rng(seed)
    parameters = with_noise_scaled(parameters_for(network), noise_factor)
    if network.has_suppliers:
        return _audit_suppliers(whole, parameters, agent_id, rng)
    slow = network.privacy.mode == "paper" and any(owner.spec.needs_solver for owner in whole.owners)
    trials = trials or (300 if slow else 20_000)
    with_units = (owner.spec.id for owner in whole.owners if owner.spec.units())
    target = network.member(agent_id or next(with_units, network.ids[0])).id
    plain = with_blur(whole, on=False)
    bound = epsilon_lower_bound(plain, parameters, network.ids.index(target), trials, rng)
    claim = parameters.account.epsilon
    violated = claim is not None and bound > claim
    if claim is None:
        verdict = "no ε is claimed"
    elif claim >= highest_bound(trials):
        verdict = f"inconclusive, since {trials:,} trials cannot refute a claim as large as ε = {claim:.3g}"
    else:
        verdict = f"the claim of ε = {claim:.3g} is {'BROKEN' if violated else 'not refuted'}"
    curves = curve_recovery(whole, parameters, network.ids.index(target), seed)
    exposed = exposed_agents(network, parameters)
    one = curves["one"]
    for name in one["recovered"]:
        exposed[name] = sorted({*exposed.get(name, ()), *one["attackers"]})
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
        "curves": curves,
        "c2_recovery": curvature_recovery(plain, with_blur(whole, on=True), parameters, rng),
        "absences": attack_absences(plain, rng),
        "tariffs": None,
        "overheard": overheard_agents(network, parameters),
        "exposed": {name: exposed[name] for name in network.ids if name in exposed},
    }


def _audit_suppliers(
    whole: WholeSystem, parameters: Parameters, agent_id: str | None, rng: np.random.Generator
) -> dict[str, Any]:
    """Audit members with their own suppliers, whose tariffs are all that is attacked.

    The summary has the keys of any audit. The attacker is the member with the fewest units, and never the one that is
    named.
    """
    network = whole.network
    target = network.member(agent_id).id if agent_id else None
    others = [node for node, name in enumerate(network.ids) if name != target]
    if len(network.agents) < 2:
        raise DmacError("an audit of tariffs needs two members or more")
    attacker = min(others, key=lambda node: len(whole.owners[node].spec.units()))
    not_attempted = dict.fromkeys(("epsilon", "epsilon_lower_bound", "curves", "c2_recovery", "absences"))
    return not_attempted | {
        "format": FORMAT,
        "exit_status": 0,
        "message": "With own suppliers no ε is claimed, and the audit attacks only the tariffs.",
        "privacy": network.privacy.mode,
        "agent": target,
        "confidence": CONFIDENCE,
        "trials": 1,
        "violated": False,
        "tariffs": attack_tariffs(whole, parameters, attacker, rng),
        "overheard": overheard_agents(network, parameters),
        "exposed": exposed_agents(network, parameters),
    }


def curve_recovery(whole: WholeSystem, parameters: Parameters, target: int, seed: int) -> dict[str, Any]:
    """Play a run, and attack it as one participant and as the most who may collude.

    The target is never among the attackers.
    """
    rng = np.random.default_rng(seed)
    ranked = suspects(whole.network, parameters, target)
    group = ranked[: max(whole.network.privacy.colluders, 1)]
    # Attackers know their own blur, which comes to the same as having none.
    run = play(without_blur_at(whole, group), parameters, rng)
    one = attack(run, group[:1] or [target], rng)
    together = attack(run, group, rng) if len(group) > 1 else one
    view = run.view(group[:1] or [target])
    found = {"rule": parameters.rule.name, "tolerance": TOLERANCE, "one": one, "together": together}
    if isinstance(view, TotalsView):
        has_linked_steps = view.is_linked and bool(view.steps)
        if has_linked_steps and not whole.network.watched_grid:
            return found | attack_units(view, whole.owners, rng)
    return found | dict.fromkeys(("search", "units", "linking_units"))


def without_blur_at(whole: WholeSystem, nodes: list[int]) -> WholeSystem:
    plain = with_blur(whole, on=False).owners
    return replace(whole, owners=[plain[node] if node in nodes else owner for node, owner in enumerate(whole.owners)])


def with_noise_scaled(parameters: Parameters, factor: float) -> Parameters:
    """The parameters with their noise multiplied by `factor`, and their claim of ε unchanged."""
    scaled = {key: factor * getattr(parameters.account, key) for key in ("offset_scale", "mask_scale", "noise_factor")}
    return replace(parameters, account=replace(parameters.account, **scaled))


def with_blur(whole: WholeSystem, on: bool) -> WholeSystem:
    """The system with blur off for all, or on for all who can: with their own settings, or else the default ones."""
    owners = []
    for owner in whole.owners:
        blur = (owner.spec.blur or Blur()) if on and owner.spec.units_of(Generator) else None
        owners.append(replace(owner, spec=msgspec.structs.replace(owner.spec, blur=blur)))
    return replace(whole, owners=owners)
