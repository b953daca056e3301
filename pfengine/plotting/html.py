"""HTML from Jinja2 templates, which escape every value unless they say otherwise."""

from functools import cache

import jinja2
from bokeh.resources import Resources
from markupsafe import Markup


@cache
def _environment(package: str) -> jinja2.Environment:
    """Return the Jinja2 environment that finds a package's templates, and then the shared ones."""
    loaders = [jinja2.PackageLoader(name) for name in (package, "pfengine.plotting")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["bokeh_script"] = _bokeh_script
    return environment


def render(template: str, package: str = "pfengine.plotting", /, **values: object) -> str:
    """Return a file of a package's `templates` folder, filled in with the values.

    A template may extend or include those in `pfengine/plotting/templates`.
    """
    return _environment(package).get_template(template).render(values)


def _bokeh_script(component: str = "bokeh") -> Markup:
    """Return the source of one of Bokeh's JavaScript bundles, to put inline in an HTML file."""
    # The first is Bokeh itself; the others are the extensions of whatever else is imported.
    return Markup(Resources("inline", components=[component]).js_raw[0])
