"""Find, in the package's source, the text that could reach the shell and that names Python's calls or keywords."""

import ast
import re

# A keyword, a name of the package, a method's call, or a class that only Python has. as.numeric() and c() are R's.
PYTHON = re.compile(
    r"(?<![\w\"'-])[a-z_]+=(?![=A-Z\"]|c\()|\bcfgeo\.[a-z]|\w\.(?!numeric\()[a-z_]+\(|\b(to_\w+|set_\w+|explode|buffer|plot)\("
    r"|\b(Geo)?(DataFrame|Series)\b|\bcell_size\b|\b(geo)?pandas\.|\ba dict\b"
)
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
_PIECES = {"either", "option", "read_option", "joined", "message_of"}


def shell_texts(tree):
    """Each string in a module, with its line and its function; without docstrings and the wording for Python alone."""
    yield from _texts(tree, "")


def _texts(node, function):
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, function, node.value
    children = list(ast.iter_child_nodes(node))
    if _called(node) == "either":
        children = node.args[1:]
    for child in children:
        yield from _texts(child, node.name if isinstance(node, ast.FunctionDef) and not function else function)


def option_flags(tree):
    """The flag that each call of `option` stands for, with its line."""
    for node in ast.walk(tree):
        if _called(node) == "option" and isinstance(node.args[0], ast.Constant):
            given = [keyword.value.value for keyword in node.keywords if keyword.arg == "flag"]
            yield node.lineno, given[0] if given else "--" + node.args[0].value.replace("_", "-")


def flattened(tree):
    """The lines on which a piece with two wordings stands in an f-string, which keeps only Python's."""
    for scope in [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]:
        assignments = [node for node in (*tree.body, *ast.walk(scope)) if isinstance(node, ast.Assign)]
        names = {node.targets[0].id for node in assignments if _is_piece(node.value) and hasattr(node.targets[0], "id")}
        for node in ast.walk(scope):
            if isinstance(node, ast.FormattedValue) and (
                _is_piece(node.value) or getattr(node.value, "id", None) in names
            ):
                yield node.lineno


def _is_piece(node):
    if isinstance(node, ast.BinOp):
        return _is_piece(node.left) or _is_piece(node.right)
    if isinstance(node, ast.IfExp):
        return _is_piece(node.body) or _is_piece(node.orelse)
    return _called(node) in _PIECES


def _called(node):
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None
