"""Loading a filter from its name and options. The filter is either built in or defined in a user's Python file."""

import builtins
import hashlib
import importlib
import inspect
import re
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from estimator.estimates import Filter
from estimator.support import limits
from estimator.support.compiled import imported_names
from estimator.support.errors import USERS_PACKAGES, InputError, describe_failure, quote, suggest
from estimator.support.settings import explain
from estimator.support.text import Source, read_source

# --- Running a user's filter file, and the local files that it imports, from bytes that can be sent to a worker.


_NEVER_BESIDE = {*sys.stdlib_module_names, "estimator", "igps_sim"}
_MOST_FILES = 500


@dataclass(frozen=True)
class Code(Source):
    """A user's filter file, with the local files that it imports."""

    own_name: str  # the file's name without its folder
    beside: tuple[tuple[str, Source], ...]  # each imported file by its relative path, with forward slashes

    @property
    def files(self) -> dict[str, Source]:
        return {self.own_name: self, **dict(self.beside)}

    @property
    def digest(self) -> str:
        others = b"".join(name.encode() + hashlib.sha256(each.data).digest() for name, each in self.beside)
        return hashlib.sha256(self.data + others).hexdigest()


def read_code(path: Path | str, limit_bytes: int, within: str | None = None, root: Path | None = None) -> Code:
    """Read a file and its imports from `root`, by default its folder. `within` restricts them to one package."""
    root = root or Path(path).parent
    main = read_source(Path(path), limit_bytes)
    own_name = Path(path).relative_to(root).as_posix()
    found = {own_name: main}
    waiting = [own_name]
    while waiting:
        name = waiting.pop()
        for other in sorted(set(_imported_files(root, name, found[name], within)) - found.keys()):
            found[other] = read_source(root / other, limit_bytes)
            waiting.append(other)
        if len(found) > _MOST_FILES and not within:
            raise InputError(
                f"{path}: this file imports over {_MOST_FILES} other files from its folder. Install them as a package."
            )
    return Code(main.name, main.data, own_name, tuple(sorted(each for each in found.items() if each[0] != own_name)))


def _imported_files(root: Path, name: str, source: Source, within: str | None) -> Iterator[str]:
    try:
        modules = imported_names(source.text().encode(), ".".join(name.split("/")[:-1]))
    except SyntaxError:  # running the file will report the line
        return
    for parts in (module.split(".") for module in modules):
        if parts[0] not in _NEVER_BESIDE and within in (None, parts[0]):
            stems = ("/".join(parts[:depth]) for depth in range(1, len(parts) + 1))
            yield from (
                file for stem in stems for file in (f"{stem}/__init__.py", f"{stem}.py") if (root / file).is_file()
            )


def module_digest(module_name: str) -> str | None:
    """A digest of an imported module's source, and of the files that it imports from its own package or folder."""
    module = sys.modules[module_name]
    path = Path(getattr(module, "__file__", None) or "")
    if path.suffix != ".py" or not path.is_file():
        return None
    root = path.parents[module_name.count(".") + (path.name == "__init__.py")]
    within = module_name.partition(".")[0] if root.name in ("site-packages", "dist-packages") else None
    return read_code(path, limits.FILTER_SOURCE_BYTES, within, root).digest


def run_code(code: Code) -> types.ModuleType:
    # The name depends on the content, so an edited file is loaded again, and two filters may each have a helper.py.
    package = "igps_filter_" + hashlib.sha256((code.digest + code.name).encode()).hexdigest()[:16]
    if package not in USERS_PACKAGES:
        sys.meta_path.insert(0, _BytesImporter(package, code))
        USERS_PACKAGES.add(package)
    return importlib.import_module(f"{package}.{_module_name(code.own_name)}")


def _module_name(file_name: str) -> str:
    return file_name.removesuffix(".py").removesuffix("/__init__").replace(".", "_").replace("/", ".")


class _BytesImporter(MetaPathFinder, Loader):
    """Imports a filter's files from their bytes, as the modules of one package of their own."""

    def __init__(self, package: str, code: Code) -> None:
        self._package = package
        files = code.files
        # As in Python, a folder with __init__.py has priority over a file of the same name.
        in_order = sorted(files, key=lambda name: name.endswith("/__init__.py"))
        self._sources = {f"{package}.{_module_name(name)}": files[name] for name in in_order}
        self._folders = {package} | {
            ".".join([package, *name.split("/")[:depth]]) for name in files for depth in range(1, name.count("/") + 1)
        }
        self._beside = {_module_name(name).partition(".")[0] for name in files} - _NEVER_BESIDE
        if not code.beside:  # a single file may have the same name as a library that it imports
            self._beside = set()

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        known = name in self._sources or name in self._folders
        return ModuleSpec(name, self, is_package=name in self._folders) if known else None

    def exec_module(self, module: types.ModuleType) -> None:
        if source := self._sources.get(module.__name__):
            vars(module).update(__file__=source.name, __builtins__=vars(builtins) | {"__import__": self._import})
            exec(compile(source.text(), source.name, "exec", dont_inherit=True), vars(module))

    def _import(self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        first = name.partition(".")[0]
        if level or first not in self._beside:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self._package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self._package}.{first}"]


# --- From a filter's name and options to the filter.


BUILT_IN = {
    "paper": "estimator.filters.paper:PaperFilter",
    "calibrating": "estimator.filters.calibrating.stream:CalibratingFilter",
    "smoothed": "estimator.filters.calibrating.smoother:SmoothedFilter",
}
IN_FILE = re.compile(r"(?P<path>.+\.py):(?P<name>\w+)")


def load_filter(name: str, options: Mapping[str, Any], read: Callable[[str, int], Source] = read_code) -> Filter:
    """`name` is a built-in filter, `file.py:Class` or `package.module:Class`. The last two run that code."""
    place, _, class_name = BUILT_IN.get(name.lower(), name).rpartition(":")
    if not place:
        raise InputError(
            f"no filter is called {quote(name)}. {suggest(name, BUILT_IN)} To use your own filter, write file.py:Class."
        )
    code = read(place, limits.FILTER_SOURCE_BYTES) if IN_FILE.fullmatch(name) else None
    if _is_users_module(name):
        USERS_PACKAGES.add(place.partition(".")[0])
    try:
        module = run_code(code) if isinstance(code, Code) else importlib.import_module(place)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{place}: the filter cannot be loaded: {describe_failure(error)}") from error
    classes = {
        key: value for key, value in vars(module).items() if inspect.isclass(value) and hasattr(value, "estimate")
    }
    if class_name not in classes:
        raise InputError(
            f"{place}: there is no class '{class_name}' with a method `estimate`. {suggest(class_name, classes)}"
        )
    return construct(name, classes[class_name], options)


def _is_users_module(name: str) -> bool:
    return ":" in name and not IN_FILE.fullmatch(name) and not name.startswith("estimator.")


def installed_digest(name: str) -> str | None:
    """A digest of the source of a filter given as `package.module:Class`. That source is not sent to workers."""
    return module_digest(name.rpartition(":")[0]) if _is_users_module(name) else None


def construct(name: str, kind: Any, options: Mapping[str, Any]) -> Any:
    try:
        return kind(**options)
    except Exception as error:
        if isinstance(error, ValidationError) and issubclass(kind, BaseModel):
            cause = " ".join(f"option {'.'.join(key)}: {text}" for key, text in explain(error, kind))
        else:
            accepted = inspect.signature(kind).parameters
            unknown = [key for key in options if key not in accepted and isinstance(error, TypeError)]
            cause = f"no option '{unknown[0]}'. {suggest(unknown[0], accepted)}" if unknown else describe_failure(error)
        raise InputError(f"filter {name}: {cause}") from error
