"""Nothing imports in a circle: no modules, and no folders. Imports inside functions count too."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imports(root, folders):
    """For each module, the modules of these folders that it names."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for folder in folders
        for path in (root / folder).rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        package = ".".join(path.relative_to(root).parent.parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names} & set(paths)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                names = (f"{base}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in paths else base for name in names} & set(paths)
    return graph


def require_no_circle(graph, depth):
    """Among modules, if each is known by the first `depth` parts of its name."""
    sorter = TopologicalSorter()
    for module, imported in graph.items():
        own, *others = (".".join(name.split(".")[:depth]) for name in (module, *imported))
        sorter.add(own, *set(others) - {own})
    sorter.prepare()


@pytest.mark.parametrize("depth", [1, 2, None])
def test_nothing_imports_in_a_circle(depth):
    require_no_circle(imports(ROOT, ["pennylane_povm", "benchmarks", "demos"]), depth)


def test_a_circle_would_be_found(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/a.py").write_text("def late():\n    from . import b")
    (tmp_path / "folder/b.py").write_text("from folder.a import late")
    with pytest.raises(CycleError):
        require_no_circle(imports(tmp_path, ["folder"]), None)
