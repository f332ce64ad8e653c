"""The map in CONTRIBUTING.md is the package's real structure."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchfpk"
MAP = re.findall(r"(?m)^\| `(\w+)(?:/|\.py)` \|", (ROOT / "CONTRIBUTING.md").read_text("utf-8"))
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported(module):
    """Everything that a module imports, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            full = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in full}
    return found


def own(module):
    """The package's root exports its names lazily, and is left out."""
    return {name for name in imported(module) if name.startswith("torchfpk.")}


def stage(module):
    return MAP.index(module.split(".")[1])


def test_the_map_lists_the_top_of_the_package():
    assert sorted(MAP) == sorted({name.split(".")[1] for name in MODULES if "." in name})
    assert len(list(PACKAGE.glob("*.py"))) <= 8


def test_no_folder_is_crowded_and_no_class_name_stands_twice():
    assert max(Counter(path.parent for path in MODULES.values()).values()) <= 20
    text = "\n".join(path.read_text("utf-8") for path in MODULES.values())
    names = Counter(re.findall(r"(?m)^class _?(\w+)", text))
    assert not [name for name, count in names.items() if count > 1]


def test_imports_run_one_way():
    graph = {module: own(module) for module in MODULES if "." in module}
    backwards = [(a, b) for a, needs in graph.items() for b in needs if stage(b) > stage(a)]
    assert not backwards
    TopologicalSorter(graph).prepare()  # raises on a circle within a folder


def test_the_numerical_core_knows_nothing_of_files_figures_or_hydra():
    outer = {"hydra", "omegaconf", "xarray", "netCDF4", "matplotlib", "benchmarks"}
    for module in MODULES:
        if "." in module and stage(module) < MAP.index("result"):
            assert not outer & {name.split(".")[0] for name in imported(module)}, module


def test_only_the_noises_and_a_models_reader_and_printer_know_a_hurst_index():
    knowing = {m.split(".")[1] for m, path in MODULES.items() if "hurst" in path.read_text("utf-8")}
    assert knowing <= {"noise", "model", "output", "cli"}


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(PACKAGE) for path in PACKAGE.rglob("__init__.py")}
    tested = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert tested == folders | {Path("benchmarks")}


@pytest.mark.parametrize(
    "page", [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")], ids=lambda page: page.name
)
def test_the_paths_and_links_in_the_docs_are_true(page):
    text = page.read_text("utf-8")
    for path in re.findall(r"`([\w/]+/\w+\.(?:py|yaml))`", text):
        assert (ROOT / path).exists() or (PACKAGE / path).exists(), path
    for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            slugs = [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]
            assert heading in slugs, f"{path}#{heading}"
