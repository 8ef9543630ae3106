import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest
from studies import DATA

import nipype_dlm as dlm

PACKAGE = Path(dlm.__file__).parent
LAYERS = [
    *(
        "errors",
        "threads",
        "files",
        "facts",
        "spelling",
        "options",
        "fields",
        "heights",
        "inference",
        "io",
    ),
    *(
        "report",
        "results",
        "api",
        "interfaces",
        "workflows",
        "demo",
        "validation",
        "cli",
        "__main__",
    ),
]
HEAVY = {"nipype", "nilearn", "nibabel", "matplotlib", "pandas"}


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize(
    "path", sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}), ids=lambda p: p.stem
)
def test_imports_point_one_way(path):
    layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    allowed = [*LAYERS[: LAYERS.index(layer) + 1], "__version__"]
    for library, *rest in imports(path):
        if library == "nipype_dlm":
            assert rest[0] in allowed
        else:
            assert not any(part.startswith("_") for part in rest)
        if layer in ("fields", "heights"):
            assert library not in HEAVY
        if library == "nipype":
            assert "interfaces" in allowed


def test_results_of_format_version_1_still_open():
    results = dlm.load_results(DATA / "format-1")
    result = results["age"]
    assert list(results) == ["mean", "age"]
    assert result.summary["format_version"] == 1
    assert len(result.peaks) == result.summary["counts"]["n_peaks"]
    assert len(results["mean"].clusters) == results["mean"].summary["clusters"]["n_clusters"]
    saved = dlm.NeighborhoodCovariance.load(DATA / "format-1" / "covariance.json")
    assert saved.rho.tolist() == pytest.approx(result.summary["covariance"]["rho"])
    results.save("again")
    for name in ("contrast-age_peaks.tsv", "contrast-mean_clusters.tsv", "design.tsv"):
        assert Path("again", name).read_bytes() == (DATA / "format-1" / name).read_bytes()
