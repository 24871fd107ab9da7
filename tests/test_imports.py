"""No modules of the package import each other in a circle, even lazily or for type checkers."""

import ast
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "odeformula"


def import_graph(package):
    """The modules that each one imports. The top `__init__`, which lists them all, is left out."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in paths} - {package.name}
    graph = {}
    for name, path in paths.items():
        imported = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                members = (f"{base}.{alias.name}" for alias in node.names)
                imported.update(member if member in modules else base for member in members)
        graph[name.removesuffix(".__init__")] = imported & modules
    return graph


def circles(graph):
    """The shortest circle through each module that lies on one."""
    found = {}
    for start in sorted(graph):
        routes, seen = [[start]], {start}
        for route in routes:
            imported = graph[route[-1]]
            if start in imported:
                found.setdefault(frozenset(route), " -> ".join([*route, start]))
                break
            routes.extend([*route, module] for module in sorted(imported - seen))
            seen |= imported
    return list(found.values())


def test_no_modules_import_each_other_in_a_circle():
    found = circles(import_graph(PACKAGE))
    assert not found, "\n".join(found)


def test_imports_in_functions_and_for_type_checkers_count(tmp_path):
    sources = {
        "__init__": "from . import a",
        "a": "import top\ndef f():\n    from .sub import b",
        "sub/__init__": "from ..c import C",
        "sub/b": "if TYPE_CHECKING:\n    from . import C",
        "c": "import os, top.a",
    }
    (tmp_path / "top" / "sub").mkdir(parents=True)
    for name, source in sources.items():
        (tmp_path / "top" / f"{name}.py").write_text(source)
    found = circles(import_graph(tmp_path / "top"))
    assert found == ["top.a -> top.sub.b -> top.sub -> top.c -> top.a"]
