"""What the source keeps apart."""

import ast
import graphlib
import re
import tomllib
from pathlib import Path

import torchipf

ROOT = Path(torchipf.__file__).parent
# The public methods of a named tuple, and of `os`.
PUBLIC = {"_replace", "_asdict", "_fields", "_exit"}


def private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PUBLIC


def borrowed(source):
    """The underscore names that a file imports, or reads from an object without defining them."""
    nodes = list(ast.walk(ast.parse(source)))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    for node in nodes:
        if isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(getattr(node, "attr", None) or getattr(node, "id", None))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - own
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            used |= {*node.module.split("."), *(alias.name for alias in node.names)}
    return sorted(filter(private, used))


def test_an_underscore_means_this_file_only():
    """`runtime` and `compiler` alone may use torch's private names."""
    allowed = {"runtime", "compiler"}
    files = [path for path in ROOT.rglob("*.py") if path.relative_to(ROOT).parts[0] not in allowed]
    found = {path.name: names for path in files if (names := borrowed(path.read_text("utf-8")))}
    assert found == {}


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def imports(path, modules):
    """Those in functions and for types count too, and so do the packages that lie on the way."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            named = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in modules else node.module for name in named}
    packages = {name.rsplit(".", k)[0] for name in found for k in (1, 2, 3)}
    found |= {name for name in packages if not f"{module_name(path)}.".startswith(f"{name}.")}
    # The root imports its names lazily, and holds the version.
    return (found & modules) - {"torchipf"}


def test_no_files_import_each_other_in_a_circle():
    paths = {module_name(path): path for path in ROOT.rglob("*.py")}
    graph = {name: imports(path, set(paths)) for name, path in paths.items()}
    assert "torchipf.filters.kalman" in graph["torchipf.filters.ukf"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_no_filter_knows_what_an_angle_is():
    files = (ROOT / "filters").rglob("*.py")
    assert [path.name for path in files if re.search(r"\bangle", path.read_text("utf-8"))] == []


def test_every_floor_is_a_release_that_was_tried():
    def releases(pattern, text):
        return {name: re.sub(r"(\.0)+$", "", at) for name, at in re.findall(pattern, text)}

    root = Path(__file__).parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]
    floors = releases(r"([\w-]+)>=([\d.]+)", " ".join(project["dependencies"]))
    tried = (root / "constraints-oldest.txt").read_text("utf-8")
    assert floors == releases(r"([\w-]+)==([\d.]+)", tried)
