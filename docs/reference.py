"""Writes reference.md from the source of every public name: `python docs/reference.py`."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

PACKAGES = ("txsim", "rxchain", "blocks", "flowgraphs")
PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """# Python reference

Every public name, with its docstring. Anything that is neither here nor shown elsewhere in this manual may
change between releases. `python docs/reference.py` writes this page.

Arrays are NumPy's. `Complexes` are complex, `Reals` real, `Indices` whole numbers, `Bits` zeros and ones, and
`Flags` booleans. Shapes are in brackets, as in (slot_length, antennas). The [glossary](glossary.md) explains
the symbols.
"""


def page() -> str:
    sections, seen = {}, set()
    for package in _packages():
        module = import_module(package)
        # A name that several packages export is listed under the shortest.
        names = [name for name in sorted(module.__all__) if (name, id(getattr(module, name))) not in seen]
        seen |= {(name, id(getattr(module, name))) for name in names}
        if names and package != "flowgraphs.cli.options":  # `--help` describes those
            entries = (_entry(f"{package}.{name}", getattr(module, name)) for name in names)
            sections[package] = "\n".join([f"## {package}\n\n{inspect.getdoc(module)}\n", *entries])
    contents = ", ".join(f"[`{package}`](#{package.replace('.', '')})" for package in sections)
    return "\n".join([INTRODUCTION, f"The packages are {contents}.\n", *sections.values()])


def _packages() -> Iterator[str]:
    for top in PACKAGES:
        root = Path(inspect.getfile(import_module(top))).parent
        yield from sorted(
            ".".join(path.parent.relative_to(root.parent).parts) for path in root.rglob("__init__.py")
        )


def _entry(name: str, thing: Any) -> str:
    if not (inspect.isclass(thing) or inspect.isfunction(thing)):
        if isinstance(thing, dict):
            return f"### {name}\n\nA dictionary with the keys {', '.join(f'`{key}`' for key in thing)}.\n"
        return f"### {name}\n\n`{thing!r}`\n"
    source = textwrap.dedent(inspect.getsource(thing))
    node: Any = ast.parse(source).body[0]
    if inspect.isfunction(thing):
        return f"### {name}\n\n```text\n{_signature(node, node.name)}\n```\n\n{_prose(node)}\n"
    bases = f"({', '.join(map(ast.unparse, node.bases))})" if node.bases else ""
    outline, methods = [f"class {node.name}{bases}"], []
    for member in node.body:
        if isinstance(member, ast.AnnAssign | ast.Assign) and not ast.unparse(member).startswith("_"):
            outline += source.splitlines()[member.lineno - 1 : member.end_lineno]
        elif isinstance(member, ast.FunctionDef) and member.name == "__init__":
            outline.append(textwrap.indent(_signature(member, node.name), "    "))
        elif isinstance(member, ast.FunctionDef) and member.name[0] != "_" and ast.get_docstring(member):
            is_property = any("property" in ast.unparse(each) for each in member.decorator_list)
            usage = member.name if is_property else " ".join(_signature(member, member.name).split())
            methods.append(f"- `{usage}`: {' '.join(_prose(member).split())}\n")
    parts = [
        f"### {name}\n",
        "\n".join(["```text", *outline, "```\n"]),
        f"{_prose(node)}\n",
        "".join(methods),
    ]
    return "\n".join(part for part in parts if part.strip())


def _signature(function: ast.FunctionDef, name: str) -> str:
    arguments = function.args
    arguments.args = [each for each in arguments.args if each.arg not in ("self", "cls")]
    returns = ast.unparse(function.returns) if function.returns else "None"
    text = f"{name}({ast.unparse(arguments)})" + ("" if returns == "None" else f" -> {returns}")
    return textwrap.fill(text, 106, subsequent_indent="    ", break_long_words=False)


def _prose(node: ast.FunctionDef | ast.ClassDef) -> str:
    return ast.get_docstring(node) or ""


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
