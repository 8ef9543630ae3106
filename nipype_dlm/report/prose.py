"""Plain sentences from the templates whose names end in .txt."""

import jinja2

from ..doubts import DOUBTS
from ..inputs.atlases import UNLABELLED
from ..options import INTERIOR_ONLY
from ..outputs.short_paths import distinguishing_tails
from ..utils.atlas_names import named_atlas
from .html_table import number, p_value

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), undefined=jinja2.StrictUndefined
)
_TEMPLATES.filters.update(
    formatted=lambda value, form="g": format(value, form),
    file_name=lambda path: distinguishing_tails([path])[0],
    number=number,
    p=p_value,
)
_TEMPLATES.globals.update(
    doubts=DOUBTS, interior_only=INTERIOR_ONLY, named_atlas=named_atlas, unlabelled=UNLABELLED
)


def prose(template: str, **values: object) -> str:
    """Fill in a template, and join its lines by single spaces. Nothing is escaped for HTML."""
    text = _TEMPLATES.get_template(template).render(values)
    lines = [line.strip() for line in text.split("\n")]
    return " ".join(line for line in lines if line)
