"""Run as a script, this prints the public API, as ``api.txt`` freezes it."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import jaxmoo as jm
from jaxmoo.methods.base import Method
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.simulators.black_box import BlackBox
from jaxmoo.model.spaces.base import Space
from jaxmoo.run.checkpoint.evaluation_log import Evaluations
from jaxmoo.run.checkpoint.file import SavedCall

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PACKAGES = [
    *(jm, jm.indicators, jm.decide, jm.uncertainty),
    *(jm.uncertainty.risk, jm.portfolio, jm.problems),
]
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
PROBLEM_MEMBERS = (
    "data equalities equality_names evaluate inequalities inequality_names maximize n_equalities "
    "n_inequalities n_objectives names noisy objectives space with_data"
)


def arguments(function):
    """Return a signature in which a default shows as a bare ``=``."""
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for name, p in signature.parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "")


def members(kind):
    """Return the public members of a class by name."""
    if kind is jm.Problem:
        return {name: getattr(jm.problems.yun(), name) for name in PROBLEM_MEMBERS.split()}
    if issubclass(kind, Method | Space | Scalarization | BlackBox):
        return {}
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxmoo")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    names.update(re.findall(r"self\.(\w+)", "".join(map(inspect.getsource, ours))))
    order = getattr(kind, "_fields", ())  # a named tuple is also unpacked
    names = [*order, *sorted(name for name in names - set(order) if not name.startswith("_"))]
    return {name: getattr(kind, name, None) for name in names}


def classes_in(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith("jaxmoo"):
        yield annotation
    for part in typing.get_args(annotation):
        yield from classes_in(part)


def describe():
    """Return a line for each public name, and for the members of each class that they lead to."""
    lines, kinds = [], [SavedCall, Evaluations]  # of load, which returns anything

    def follow(item):
        item = item.fget if isinstance(item, property) else item
        found = [item] if inspect.isclass(item) else []
        if inspect.isroutine(item):
            found = classes_in(inspect.signature(item).return_annotation)
        kinds.extend(kind for kind in found if kind not in kinds)

    for name, item in PUBLIC.items():
        is_returned = item in (jm.Result, jm.Posterior)
        lines.append(name if is_returned else name + arguments(item))
        follow(item)
    for kind in kinds:  # it grows meanwhile
        shown = []
        for name, member in members(kind).items():
            is_method = inspect.isroutine(member) and member.__name__ == name
            shown.append(name + (arguments(member) if is_method else ""))
            follow(member)
            for field in classes_in(inspect.get_annotations(kind).get(name)):
                follow(field)
        if shown:
            lines.append(f"{kind.__name__}: {' '.join(shown)}")
    return lines


def test_the_public_api_is_the_frozen_one():
    """Add to ``api.txt`` freely, but a released name or argument must stay."""
    assert describe() == (ROOT / "tests" / "api.txt").read_text().splitlines()


def test_every_public_name_is_in_the_reference_and_has_a_docstring():
    listed = set(re.findall(r"`(\w+)`", (DOCS / "api.md").read_text()))
    assert {name.rpartition(".")[2] for name in PUBLIC} <= listed
    assert [name for name, item in PUBLIC.items() if not item.__doc__] == []


def test_imports_point_up_the_table_of_the_architecture():
    table = re.findall(
        r"^\| `((?:kernels|jaxmoo)/\w+)`", (DOCS / "architecture.md").read_text(), re.M
    )
    layers = [folder.removeprefix("kernels/").replace("/", ".") for folder in table]
    assert set(table[1:]) == {f"jaxmoo/{p.parent.name}" for p in ROOT.glob("jaxmoo/*/__init__.py")}
    for depth, folder in enumerate(table):
        for path in (ROOT / folder).rglob("*.py"):
            for module in imports(path):
                layer = ".".join(module.split(".")[: 1 + module.startswith("jaxmoo.")])
                is_allowed = layer in layers[: depth + 1] or not module.startswith("jaxmoo")
                assert is_allowed, f"{path.relative_to(ROOT)} imports {module}"


def test_no_module_imports_itself_by_way_of_others():
    paths = [*ROOT.glob("jaxmoo/**/*.py"), *ROOT.glob("kernels/**/*.py")]
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("kernels."): path
        for path in paths
    }
    needs = {
        name: {
            other if other in modules else other.rpartition(".")[0]
            for other in imports(path, False)
        }
        for name, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) >= len(modules)


def imports(path, for_types=True):
    body = ast.parse(path.read_text()).body
    if not for_types:
        body = [n for n in body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
    for node in ast.walk(ast.Module(body, [])):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_links_between_pages_lead_somewhere():
    for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([\w./-]+)#?([\w-]*)\)", page.read_text()):
            path = page.parent / target
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


if __name__ == "__main__":
    print("\n".join(describe()))


def test_importing_solve_loads_none_of_the_slow_libraries():
    slow = ["matplotlib", "numpyro", "optax", "pandas", "scipy.linalg", "scipy.sparse"]
    code = f"import sys; from jaxmoo import solve; print(*sys.modules.keys() & {slow})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
