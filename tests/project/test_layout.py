"""Imports point down the layout in docs/architecture.md, and never up or in a circle."""

import ast
import re
from graphlib import TopologicalSorter

from harness.servers import ROOT

LAYERS = """
app.__main__ app.cli app.service app.console app.forecasts app.archives app.audit app.explain
app.topsort app.reports app.tracking
app.billing.routes app.statements app.billing app.auctions app.listings
app.campaigns.routes app.campaigns.spreadsheets
app.campaigns.editing app.budgets app.campaigns
app.sealed_log app.access app.web app.storage app.core app.client
clearslot engine.ads engine.paper engine.solver engine.kernel engine.errors engine.rational
""".split()  # noqa: SIM905
FILES = {
    ".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__"): path
    for base, package in ((ROOT, "app"), (ROOT, "engine"), (ROOT / "client", "clearslot"))
    for path in (base / package).rglob("*.py")
}


def imports_of(module):
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom) and node.module in FILES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in FILES else node.module


IMPORTS = {module: set(imports_of(module)) for module in FILES}


def depth(module):
    return next(n for n, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}."))


def test_no_import_points_up():
    upward = [
        (module, imported)
        for module in FILES.keys() - {"app", "engine"}
        for imported in IMPORTS[module]
        if depth(imported) < depth(module)
    ]
    assert upward == []


def test_no_imports_form_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == FILES.keys()


def test_the_service_sees_one_face_of_the_engine_and_the_client_none():
    def engine_modules(package):
        imported = (i for module in FILES if module.startswith(package) for i in IMPORTS[module])
        return {module for module in imported if module.startswith("engine")}

    assert (engine_modules("app"), engine_modules("clearslot")) == ({"engine.ads"}, set())


def top_level_imports(folder):
    nodes = (n for p in (ROOT / folder).rglob("*.py") for n in ast.walk(ast.parse(p.read_text())))
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module.partition(".")[0]


def test_tests_and_benchmarks_share_only_the_harness_and_the_product_imports_none_of_them():
    used = {
        folder: {"tests", "benchmarks", "harness"}.intersection(top_level_imports(folder))
        - {folder}
        for folder in ("tests", "benchmarks", "harness", "app", "engine", "client/clearslot")
    }
    assert {folder: names for folder, names in used.items() if names} == {
        "tests": {"harness"},
        "benchmarks": {"harness"},
    }


def test_only_storage_knows_which_database_it_is_on():
    asks = re.compile(
        r"dialect\.name|is_sqlite|driver_of|database\.(?:file|backend)\b|(?:import|from) psycopg"
        r"|storage\.(?:sqlite|postgresql|libpq|addresses)|\bpg_[a-z_]+\(|json_each|[\"']%s[\"']"
    )
    outside = (m for m in FILES if m.startswith("app.") and not m.startswith("app.storage"))
    assert {m: found for m in outside if (found := asks.findall(FILES[m].read_text()))} == {}
