"""Pages for people. Every value in them is escaped."""

from functools import cache

import jinja2


@cache
def _environment(package: str) -> jinja2.Environment:
    return jinja2.Environment(loader=jinja2.PackageLoader(package, "."), autoescape=True)


def rendered(template: str, package: str = "dmac_agent", **values: object) -> str:
    return _environment(package).get_template(template).render(values)
