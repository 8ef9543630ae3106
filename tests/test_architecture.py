import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import nipype_dlm as dlm

PACKAGE = Path(dlm.__file__).parent
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
LAYERS = [
    *("__version__", "errors", "utils", "summary", "doubts", "options"),
    *("domains", "design", "model", "noise", "heights", "inference", "classical"),
    *("inputs", "outputs", "pipeline", "report", "results", "api", "interfaces", "workflows"),
    *("validation", "cli", "__main__"),
]
# The lowest layer in which each slow import may appear.
LOWEST_USE = {"nipype": "interfaces", "matplotlib": "report", "jinja2": "report"}


def imports(path):
    """Each imported name's dotted parts, less those that only a type checker imports."""
    tree = ast.parse(path.read_text())
    tree.body = [
        n for n in tree.body if "TYPE_CHECKING" not in ast.dump(getattr(n, "test", n))[:30]
    ]
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way_and_name_nothing_private():
    wrong = []
    for path in MODULES:
        layer = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for library, *rest in imports(path):
            needs = rest[0] if library == "nipype_dlm" else LOWEST_USE.get(library, "errors")
            is_private = any(re.match(r"_[^_]", part) for part in rest)
            if is_private or LAYERS.index(needs) > max(layer, 1):
                wrong.append((path.name, library, *rest))
    assert wrong == []


def test_the_statistics_know_no_voxels():
    for path in [*PACKAGE.glob("model/*.py"), *PACKAGE.glob("inference/*.py")]:
        assert not [parts for parts in imports(path) if "lattice" in parts], path.name
