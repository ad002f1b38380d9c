"""A serving party's /healthz and Prometheus /metrics. They hold no price, power or ε."""

from contextlib import AbstractContextManager, nullcontext

from dmac_agent.web_server import Response, serving
from dmac_protocol.health import Health

_GAUGES = {
    "dmac_slot_timestamp_seconds": "When the latest slot that has ended begins",
    "dmac_present_owners": "Owners that agreed on that slot",
    "dmac_agreement_seconds": "Time in its rounds",
    "dmac_agreement_steps": "Its rounds or totals",
}


def metrics_of(health: Health) -> str:
    lines = ["# HELP dmac_slots_total Slots that have reached each status", "# TYPE dmac_slots_total counter"]
    lines += [f'dmac_slots_total{{status="{status}"}} {count}' for status, count in health.reached.items()]
    for (name, meaning), value in zip(_GAUGES.items(), health.latest, strict=True):
        lines += [f"# HELP {name} {meaning}", f"# TYPE {name} gauge", f"{name} {value}"]
    return "\n".join([*lines, ""])


def published(health: Health, address: str | None) -> AbstractContextManager[None]:
    """Serve both at that address, if there is one."""

    def respond(path: str, *_: object) -> Response:
        if path == "/metrics":
            return Response(200, metrics_of(health), "text/plain; version=0.0.4; charset=utf-8")
        if path == "/healthz":
            return Response(200, "ok\n") if health.is_alive else Response(503, "stuck\n")
        return Response(404, "try /healthz or /metrics\n")

    return nullcontext() if address is None else serving(address, "--http", respond)
