"""The shape of the source: layers whose imports run one way."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

LAYERS = {
    "": ["cli", "diagnostics", "inference", "models", "data"],
    "inference": [
        "*",
        "streaming",
        "mixtures topics",
        "kinds",
        "numpyro_bridge",
        "results",
        "engine",
        "runtime",
    ],
    "models": ["*", "families weights", "core", "numerics"],
    "diagnostics": [
        "__init__",
        "reporting selection",
        "plots",
        "checks",
        "classes topics switching partitions summaries sampler_checks",
    ],
}
"""In each folder, from the top down. ``*`` stands for its own files. The parts of one layer know
nothing of each other."""

SOURCES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for folder in LAYERS[""]
    for path in sorted((ROOT / folder).rglob("*.py"))
}


def imports_of(module, tree):
    """The project's modules that one imports, at its top or inside a function."""
    modules = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                options = [(*base, alias.name), (*base, alias.name, "__init__"), base]
                modules.add(next((one for one in options if one in SOURCES), (*base, "__init__")))
    return modules


IMPORTS = {module: imports_of(module, tree) for module, tree in SOURCES.items()}


def circle_in(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def against_the_layers(folder, imports):
    """The imports between the parts of a folder that do not go down."""
    depth = len(Path(folder).parts)
    ranks = {part: rank for rank, layer in enumerate(LAYERS[folder]) for part in layer.split()}

    def part_of(module):
        is_own_file = len(module) == depth + 1 and module[depth] not in ranks
        return "*" if is_own_file else module[depth]

    return [
        (module, used)
        for module, all_used in imports.items()
        for used in all_used
        if module[:depth] == used[:depth] == Path(folder).parts
        and part_of(module) != part_of(used)
        and ranks[part_of(module)] >= ranks[part_of(used)]
    ]


def nodes_in(*folders):
    for module, tree in SOURCES.items():
        if module[0] in folders:
            yield from ((module, node) for node in ast.walk(tree))


def test_every_import_of_the_project_is_relative_and_is_found():
    assert set().union(*IMPORTS.values()) <= set(SOURCES)
    absolute = [
        module
        for module, node in nodes_in(*LAYERS[""])
        if isinstance(node, ast.Import | ast.ImportFrom)
        and re.match(r"(from|import) mixzoo", ast.unparse(node))
    ]
    assert not absolute


def test_no_imports_form_a_circle():
    assert circle_in(IMPORTS) is None


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_go_down_the_layers(folder):
    assert against_the_layers(folder, IMPORTS) == []


def test_an_import_that_goes_up_is_caught_inside_a_function_too():
    module = ("inference", "results", "fit_data")
    hidden = imports_of(module, ast.parse("def resume():\n    from ..resuming import resume"))
    imports = IMPORTS | {module: hidden}
    assert module in circle_in(imports)
    assert against_the_layers("inference", imports) == [(module, ("inference", "resuming"))]


def test_only_a_kinds_own_code_asks_which_kind_of_model_it_holds():
    classes = re.compile(r"(Mixture|LDA|HDP|Topic|Joint|Admixture)(?!Estimator)")
    asking = [
        (module, ast.unparse(node))
        for module, node in nodes_in("inference")
        if module[1] not in ("mixtures", "topics")
        and (
            (isinstance(node, ast.Call) and re.match(r"is(instance|subclass)\(", ast.unparse(node)))
            or isinstance(node, ast.Compare | ast.MatchClass)
        )
        and classes.search(ast.unparse(node))
    ]
    assert not asking


def test_the_shared_layers_of_inference_import_no_kind_of_model():
    kinds = {("models", name) for name in ("mixture", "joint", "lda", "hdp", "admixture")}
    shared = ("streaming", "kinds", "numpyro_bridge", "results", "engine", "runtime")
    modules = [module for module in IMPORTS if module[0] == "inference" and module[1] in shared]
    assert len(modules) > len(shared)
    assert not [module for module in modules if IMPORTS[module] & kinds]


def test_diagnostics_and_the_command_reach_inference_through_two_modules():
    outside = ("diagnostics", "cli")
    used = {one for module in IMPORTS if module[0] in outside for one in IMPORTS[module]}
    reached = {module[1:] for module in used if module[0] == "inference"}
    assert reached == {("__init__",), ("inspection",)}
    reading = [
        module for module, node in nodes_in(*outside) if getattr(node, "attr", "") == "details"
    ]
    assert not reading
