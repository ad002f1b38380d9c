"""The problem that an agent solves in a run: its own, with any blur."""

from dmac_agent.economics.best_response import OwnProblem
from dmac_agent.privacy.blur import Draw, blurred_problem
from dmac_agent.privacy.kept_blur import KeptBlur
from dmac_agent.privacy.sampler import NoiseSource, derive
from dmac_agent.runs.context import Participant
from dmac_agent.storage.run_state import RunState


def blur_draw(agent: Participant, state: RunState) -> Draw:
    blur = agent.owner.spec.blur
    return KeptBlur(agent.owner).draw() if blur and blur.keep else NoiseSource(derive(state.secret, "blur")).steps


def problem_of(agent: Participant, state: RunState) -> OwnProblem:
    if agent.owner.spec.blur is None:
        agent.problem.forget()  # It may have served a run that was given up.
        return agent.problem
    strict = agent.parameters.needs_strong_convexity
    return blurred_problem(agent.owner, agent.network.bounds, strict, blur_draw(agent, state))
