"""Finding which of the user's code a function uses, with a digest of each piece.

This follows how code reaches the workers. A module goes as text, so its text is read. A function from a script or a
notebook, or a closure, is pickled with the values that it refers to, so those are read.
"""

import ast
import functools
import inspect
import linecache
import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np

from mcsim.study.errors import InputError
from mcsim.study.fingerprints.content import ContentHasher, digest_of, is_code
from mcsim.study.fingerprints.syntax import (
    Import,
    ModuleIndex,
    Statement,
    attributes_of,
    bytecode_digest,
    globals_read,
    imports_in,
    index_of,
    nested_code,
    syntax_digest,
)
from mcsim.study.functions import Function
from mcsim.study.importing import Source, Sources, find_user_source, importable_as, is_installed

_LOOKUPS_BY_TEXT = {"globals", "eval", "exec"}  # code that calls these may use anything in its module


class CodeWalk:
    """A walk through the user's code. Follow functions and values, then take the `digests` of all that they reach."""

    def __init__(self, sources: Sources, folder: Path) -> None:
        self.content = ContentHasher(self.follow_object, [str(folder), _script_folder()])
        self.variables: set[tuple[str, str]] = set()  # the module variables reached, as (module, name)
        self.unseeded: set[str] = set()  # those among them that come from a generator with no seed
        self._sources = sources
        self._found: dict[str, set[str]] = defaultdict(set)
        self._names: set[tuple[str, str]] = set()
        self._objects: dict[int, object] = {}
        self._indexes: dict[str, ModuleIndex | None] = {}

    def digests(self) -> dict[str, str]:
        """Return, by name, a hash of each function, class and variable of the user's that the study's code depends on.

        That covers what was passed to `follow`, `follow_name` or `follow_object`, and all that it refers to, at any
        depth. The names have no module, so that a function may move between files.
        """
        reached = None
        while reached != len(self._names):  # what such an assignment uses may itself be set from elsewhere
            reached = len(self._names)
            for module, alias, touched in self._assignments_to_modules():
                if touched & self._names:
                    self.follow_name(module, alias)
        return {name: digest_of(*sorted(found)) for name, found in sorted(self._found.items())}

    def modules(self) -> list[str]:
        """Return the names of the user's modules that are in `sources`, or that the code followed so far imports."""
        return [index.name for index in self._known_indexes()]

    def constants(self) -> dict[tuple[str, str], object]:
        """Return the value of each reached variable that is set once, to a literal, by (module, name)."""
        set_elsewhere = {variable for _, _, touched in self._assignments_to_modules() for variable in touched}
        found = {}
        for index in self._known_indexes():
            for name, (statement, *others) in index.statements.items():
                node = statement.node
                if others or (index.name, name) not in self.variables - set_elsewhere:
                    continue
                if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
                    with suppress(ValueError, TypeError):
                        found[index.name, name] = ast.literal_eval(node.value)
        return found

    def follow(self, function: Function) -> None:
        """Walk through a DGP, an estimator or a stage. R's files count as wholes."""
        if function.in_r is not None:
            for path, digest in function.in_r.script.digests.items():
                self._found[os.path.basename(path)].add(digest)
        elif function.value is None:
            self.follow_name(str(function.module), function.name)
        else:
            self.content.digest(function.value)

    def follow_name(self, module: str, name: str) -> None:
        """Walk through the statements that make a name in one of the user's modules, and all that they use."""
        index = self._index(module)
        if index is None or (module, name) in self._names:
            return
        self._names.add((module, name))
        if name in index.statements:
            digests = [self._follow_statement(index, statement) for statement in index.statements[name]]
            self._found[name].add(digest_of(*digests))
            if name not in index.definitions:
                self.variables.add((module, name))
                if any(statement.is_unseeded for statement in index.statements[name]):
                    self.unseeded.add(name)
        elif name in index.imports:
            self._follow_import(index.imports[name], None)
        else:
            for other in index.star_imports:
                self.follow_name(other, name)

    def follow_object(self, value: object) -> None:
        """Walk through a function, class or module: by its name if it can be imported, or else by value."""
        if id(value) in self._objects:
            return
        self._objects[id(value)] = value
        if isinstance(value, ModuleType):
            self._follow_module(value.__name__, None)
        elif home := importable_as(value):
            self.follow_name(*home)
        elif isinstance(value, type):
            self._follow_class(value)
        elif isinstance(value, FunctionType):
            self.follow_function(value)
        else:
            self.follow_object(value.__wrapped__)  # type: ignore[attr-defined]

    def follow_function(self, function: FunctionType) -> None:
        """Walk through a function that cannot be imported, with the present values of its globals."""
        code = function.__code__
        closure = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not assigned yet
                closure[name] = cell.cell_contents
        parts = [self.content.digest([function.__defaults__, function.__kwdefaults__, closure])]
        if not is_installed(code.co_filename):
            parts += self._follow_body(function)
            if attributes := {name: value for name, value in vars(function).items() if not name.startswith("__")}:
                parts.append(self.content.digest(attributes))
        self._found[function.__name__].add(digest_of(*parts))

    def _follow_body(self, function: FunctionType) -> list[str]:
        """Walk through the imports and globals that a function uses, and return the parts of its digest."""
        code = function.__code__
        node = _syntax_of(code)
        parts = [syntax_digest(node) if node else bytecode_digest(code)]
        if node is None:
            names = {name for part in nested_code(code) for name in part.co_names}
            for name in names:  # any of them may be a module that it imports
                self._follow_module(name, names)
        else:
            self._follow_imports(imports_in(node, "", Source("", "")), node)
        for name in sorted(globals_read(code) - {"__file__", "__name__"}):
            if name not in function.__globals__:
                continue
            value = function.__globals__[name]
            if isinstance(value, ModuleType):
                self._follow_module(value.__name__, attributes_of(name, node) if node else names)
                parts.append(f"{name} {value.__name__}")
            elif is_code(value):
                parts.append(f"{name} {self.content.digest(value)}")
            else:
                self._found[name].add(self.content.digest(value))
        return parts

    def _follow_class(self, kind: type) -> None:
        """Walk through the bases and members of a class that cannot be imported."""
        parts = [self.content.digest([kind.__bases__, list(inspect.get_annotations(kind))])]
        for name, member in sorted(vars(kind).items()):
            member = _unwrapped_member(member)
            if _is_written_by_user(kind, name, member):
                parts.append(f"{name} {self.content.digest(member)}")
        self._found[kind.__name__].add(digest_of(*parts))

    def _follow_statement(self, index: ModuleIndex, statement: Statement) -> str:
        """Walk through all that a statement uses, and return its digest.

        The digest includes what the statement's imported names stand for.
        """
        parts = [statement.digest]
        self._follow_imports(statement.imports, statement.node)
        if statement.reads & _LOOKUPS_BY_TEXT:
            self._follow_module(index.name, None)
        if statement.finds_classes:
            self._follow_every_class()
        for name in sorted(statement.reads):
            imported = index.imports.get(name)
            if imported is None or name in index.statements:
                self.follow_name(index.name, name)
            if imported is not None:
                self._follow_import(imported, attributes_of(name, statement.node))
                parts.append(f"{name} {self._resolve_import(imported)}")
        return digest_of(*parts)

    def _follow_every_class(self) -> None:
        """Call `follow_name` on every class that is defined in one of `modules()`."""
        for index in self._known_indexes():
            for name, statements in index.statements.items():
                if any(isinstance(statement.node, ast.ClassDef) for statement in statements):
                    self.follow_name(index.name, name)

    def _assignments_to_modules(self) -> Iterator[tuple[str, str, set[tuple[str, str]]]]:
        """Yield an item for each top-level statement that changes another module, as `config.CUT = 3` does.

        An item is the name of the statement's own module, the imported name (here "config"), and the (module, name)
        pairs that the statement may change.
        """
        for index in self._known_indexes():
            for alias in sorted(index.imports.keys() & index.statements.keys()):
                for statement in index.statements[alias]:
                    yield index.name, alias, self._touched(index.imports[alias], attributes_of(alias, statement.node))

    def _touched(self, imported: Import, attributes: set[str] | None) -> set[tuple[str, str]]:
        """Return the (module, name) pairs that may change through these attributes of an imported name.

        With no attributes, that is everything behind the name.
        """
        whole = ".".join(filter(None, [imported.module, imported.member]))
        modules = [whole, *(f"{whole}.{name}" for name in attributes or ())]
        touched = set()
        for index in filter(None, map(self._index, modules)):
            touched |= {(index.name, name) for name in attributes or index.statements}
        if imported.member is not None:
            touched.add((imported.module, imported.member))
        for module, name in list(touched):
            if home := self._index(module):
                touched |= {(module, variable) for variable in home.variables_of(name)}
        return touched

    def _known_indexes(self) -> list[ModuleIndex]:
        """Return the parsed statements of each user's module that is in `sources`, or has been reached since."""
        return list(filter(None, map(self._index, sorted({*self._sources, *self._indexes}))))

    def _resolve_import(self, imported: Import) -> str:
        """Return the dotted name that an import stands for, or only the member's name if its module is the user's."""
        if imported.member and self._index(imported.module):  # the user's own function may move between files
            return imported.member
        return ".".join(filter(None, [imported.module, imported.member]))

    def _follow_imports(self, imports: dict[str, Import], node: ast.AST) -> None:
        """Walk through the parts of these imports that a node uses."""
        for name, imported in imports.items():
            self._follow_import(imported, attributes_of(name, node))

    def _follow_import(self, imported: Import, attributes: Iterable[str] | None) -> None:
        """Walk through an imported member, or these attributes of an imported module."""
        if imported.member is None:
            self._follow_module(imported.module, attributes)
        else:
            self.follow_name(imported.module, imported.member)
            self._follow_module(f"{imported.module}.{imported.member}", attributes)

    def _follow_module(self, module: str, attributes: Iterable[str] | None) -> None:
        """Walk through these attributes of a user's module, or through all of it if they are None."""
        index = self._index(module)
        if index is None:
            return
        for name in [*index.statements, *index.imports] if attributes is None else attributes:
            self.follow_name(module, name)
            if attributes is not None:
                self._follow_module(f"{module}.{name}", attributes)

    def _index(self, module: str) -> ModuleIndex | None:
        """Return the index of a user's module, or None for one that is installed, absent or unreadable."""
        if module not in self._indexes:
            self._indexes[module] = None
            with suppress(SyntaxError, InputError):  # the workers will report it, if they do import it
                if source := self._sources.get(module) or find_user_source(module):
                    self._indexes[module] = index_of(module, source)
        return self._indexes[module]


def _unwrapped_member(member: object) -> object:
    """Return the function behind a static method, class method or property. Return anything else unchanged."""
    if isinstance(member, staticmethod | classmethod):
        return member.__func__
    if isinstance(member, property):
        return member.fget
    if isinstance(member, functools.cached_property):
        return member.func
    return member


def _is_written_by_user(kind: type, name: str, member: object) -> bool:
    """Return whether a class's member comes from its author, and not from Python.

    Python adds members such as a dataclass's `__init__`, and they vary with its version.
    """
    if not name.startswith("_"):
        return True
    if inspect.isfunction(member):
        return member.__code__.co_qualname.startswith(kind.__qualname__)
    return not name.endswith("_") and isinstance(member, int | float | str | tuple | np.ndarray)


def _script_folder() -> str:
    """Return the folder of the running script, or "" if there is none."""
    script = getattr(sys.modules["__main__"], "__file__", None)
    return os.path.dirname(os.path.abspath(script)) if script else ""


def _syntax_of(code: CodeType) -> ast.AST | None:
    """Return a function's syntax tree from its file or notebook cell, or None if that is gone or has been edited.

    It is also None if the function cannot be told from another, as with two lambdas on one line.
    """
    linecache.checkcache(code.co_filename)
    tree, digests = _compiled("".join(linecache.getlines(code.co_filename)))
    if (code.co_firstlineno, bytecode_digest(code)) not in digests:
        return None
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda)]
    matching = [node for node in functions if _start(node) == (code.co_firstlineno, code.co_name)]
    return matching[0] if len(matching) == 1 else None


def _start(node: ast.FunctionDef | ast.Lambda) -> tuple[int, str]:
    """Return the first line and the name that a function's code object would report."""
    if isinstance(node, ast.Lambda):
        return node.lineno, "<lambda>"
    return min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)]), node.name


@functools.lru_cache(maxsize=16)
def _compiled(text: str) -> tuple[ast.Module, set[tuple[int, str]]]:
    """Return a file's syntax tree, and the first line and bytecode digest of each function in it.

    Both are empty if the text does not compile.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text)
            code = compile(tree, "", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return ast.Module([], []), set()
    return tree, {(part.co_firstlineno, bytecode_digest(part)) for part in nested_code(code)}
