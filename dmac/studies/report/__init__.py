"""One self-contained HTML page about a run, or about a span of slots."""

from pathlib import Path

import matplotlib

from dmac.studies.report import slots, views
from dmac.studies.served_slots import is_served_last
from dmac_agent.templates import rendered
from dmac_protocol.errors import DmacError
from dmac_protocol.files import write_durably
from dmac_protocol.network import load_network
from dmac_protocol.slots import Span

# Labels are users' text: they stay text in the SVG, and a `$` in them is not mathematics.
_STYLE = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def write_report(system: Path, out: Path, view: str, agent_id: str | None, span: Span | None = None) -> None:
    """Write the page to `out`. With no span, it is about whichever came last, a run or the service."""
    if view not in ("trusted", "operator", "owner") or (view == "owner") != (agent_id is not None):
        raise DmacError("the view is trusted, operator or owner, and the owner's view, alone, needs an agent's id")
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir() or not out.parent.is_dir():
        raise DmacError(f"{out}: name an .html file in a folder that exists, such as run.html")
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type,unused-ignore]
        page = _page(system, view, agent_id, span)
    text = rendered("page.html", __name__, page=page)
    write_durably(out, text.encode(), 0o644 if view == "operator" else 0o600)


def _page(system: Path, view: str, agent_id: str | None, span: Span | None) -> views.Page:
    if agent_id:
        ids = [agent_id]
    elif view == "operator":
        ids = []
    else:
        ids = load_network(system).ids
    if span or is_served_last(system, ids):
        network = load_network(system)
        if agent_id is not None:
            return slots.owner_view(system, network, span or Span(), agent_id)
        if view == "operator":
            return slots.operator_view(system, network, span or Span())
        return slots.trusted_view(system, network, span or Span())
    if agent_id is not None:
        return views.owner_view(system, agent_id)
    return views.operator_view(system) if view == "operator" else views.trusted_view(system)
