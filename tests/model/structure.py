"""Read the shape of a package from its source. Each check takes the package's folder and lists what is wrong."""

import ast
import sys
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter


def modules(package):
    """The source of each module, by its path as a tuple: `("_fit", "saving")`, `("_fit", "__init__")`."""
    paths = sorted(package.rglob("*.py"))
    return {path.relative_to(package).with_suffix("").parts: path.read_text("utf-8") for path in paths}


def imports(package):
    """Each (module, full name) that is imported: at the top, inside a function or under `TYPE_CHECKING`."""
    for module, source in modules(package).items():
        for node in _import_statements(source):
            if isinstance(node, ast.Import):
                yield from ((module, tuple(alias.name.split("."))) for alias in node.names)
            else:
                assert not node.level, f"{_dotted(module)} has a relative import"
                yield from ((module, (*node.module.split("."), alias.name)) for alias in node.names)


@cache  # most checks read every module, and parsing is nearly all of their time
def _import_statements(source):
    return [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Import | ast.ImportFrom)]


def own_imports(package):
    """Each (importer, imported) pair of the package's own modules."""
    known = {module[:-1] if module[-1] == "__init__" else module: module for module in modules(package)}
    for module, (top, *rest) in imports(package):
        if top == package.name:
            prefixes = (tuple(rest[:length]) for length in range(len(rest), -1, -1))
            yield module, next(known[prefix] for prefix in prefixes if prefix in known)


def libraries(package, part):
    """The other libraries that a top-level part imports."""
    names = {name[0] for module, name in imports(package) if module[0] == part}
    return names - set(sys.stdlib_module_names) - {package.name}


def module_circle(package):
    """The modules of one import circle, if there is any."""
    return _circle(own_imports(package))


def package_circle(package):
    """The same among the entries of any one folder, where a subpackage counts as a whole."""

    def siblings(importer, imported):
        depth = next(k for k, (a, b) in enumerate(zip(importer, imported, strict=False), 1) if a != b)
        return importer[:depth], imported[:depth]

    return _circle(siblings(*pair) for pair in own_imports(package) if pair[0] != pair[1])


def upward_imports(package, layers):
    """Imports from a higher layer. `layers` lists top-level parts from the top down; any other part is below all."""
    rank = defaultdict(lambda: len(layers), {part: k for k, layer in enumerate(layers) for part in layer})
    return sorted({f"{_dotted(a)} -> {_dotted(b)}" for a, b in own_imports(package) if rank[b[0]] < rank[a[0]]})


def modules_beyond(package, limit):
    """The top-level modules after the first `limit`."""
    return sorted(path.stem for path in package.glob("*.py"))[limit:]


def foreign_private_attributes(package):
    """Each use of `x._name` or `getattr(x, "_name")` as `module:definition:_name`, unless it is a class's own.

    It is a class's own on `self`, `cls` or `super()`, and on anything inside a class that defines that name.
    """
    found = set()
    for module, source in modules(package).items():
        for definition in ast.parse(source).body:
            own = _defined_by(definition) if isinstance(definition, ast.ClassDef) else set()
            for receiver, name in _attributes(definition):
                private = name.startswith("_") and not name.endswith("__")
                if private and receiver not in ("self", "cls", "super()") and name not in own:
                    found.add(f"{_dotted(module)}:{getattr(definition, 'name', '')}:{name}")
    return sorted(found)


def _attributes(tree):
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(receiver, name):
                yield ast.unparse(receiver), name
            case ast.Call(ast.Name("getattr" | "setattr" | "hasattr"), [receiver, ast.Constant(str(name)), *_]):
                yield ast.unparse(receiver), name


def _defined_by(definition):
    names = set()
    for node in definition.body:
        match node:
            case ast.FunctionDef(name) | ast.AnnAssign(ast.Name(name)) | ast.Assign([ast.Name(name)]):
                names.add(name)
    for node in ast.walk(definition):
        match node:
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                names.add(name)
    return names


def _circle(pairs):
    graph = TopologicalSorter()
    for importer, imported in pairs:
        graph.add(importer, imported)
    try:
        graph.prepare()
    except CycleError as error:
        return sorted({_dotted(module) for module in error.args[1]})
    return []


def _dotted(module):
    return ".".join(module)
