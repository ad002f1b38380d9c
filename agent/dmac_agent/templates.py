"""The pages that an agent writes for its owner. Every value in them is escaped."""

from functools import cache

import jinja2


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(loader=jinja2.PackageLoader("dmac_agent", "."), autoescape=True)


def rendered(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)
