"""The private names of dependencies stand in one module, and still mean what it takes them to."""

import ast
import inspect
import re
import sys
from importlib import import_module
from pathlib import Path

import numba
import numpy as np
import numpyro
import pytest
import xarray as xr
from xarray.core import indexing
from zoo import run_python

from mixzoo.models.numerics import private_names

pytestmark = pytest.mark.in_numpyro

ROOT = Path(__file__).parents[1]
OTHERS = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for folder in ("data", "models", "inference", "diagnostics", "cli")
    for path in sorted((ROOT / folder).rglob("*.py"))
    if path.name != "private_names.py"
}
DOCUMENTED = {"_replace", "_asdict", "_fields", "_field_defaults", "_make", "_exit"}
"""Python's own manual gives these an underscore."""


def is_private(name):
    return bool(re.fullmatch(r"_[A-Za-z]\w*", str(name))) and name not in DOCUMENTED


def defined_in(tree):
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                yield name
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                yield name


OURS = {name for tree in OTHERS.values() for name in defined_in(tree)}


def borrowed_in(tree):
    """The private names that a module imports from elsewhere, or uses though we define none."""
    imported = []
    used = []
    for node in ast.walk(tree):
        match node:
            case ast.Import() | ast.ImportFrom(level=0):
                paths = [getattr(node, "module", ""), *(alias.name for alias in node.names)]
                imported += ".".join(paths).split(".")
            case ast.Attribute(attr=name) | ast.keyword(arg=name):
                used.append(name)
            case ast.Call(ast.Name("getattr" | "hasattr" | "setattr"), [_, ast.Constant(name), *_]):
                used.append(name)
            case ast.Dict(keys):
                used += [key.value for key in keys if isinstance(key, ast.Constant)]
    return set(filter(is_private, {*imported, *(set(used) - OURS)}))


def test_no_other_module_uses_a_private_name_of_a_dependency():
    borrowed = {module: borrowed_in(tree) for module, tree in OTHERS.items()}
    assert {module: names for module, names in borrowed.items() if names} == {}


@pytest.mark.parametrize(
    "code",
    [
        "from jax._src import config",
        "from numpyro.primitives import _PYRO_STACK",
        "variable._in_memory",
        "getattr(variable, '_in_memory')",
        "njit(_nrt=False)",
        "{'_nrt': False}",
    ],
)
def test_each_way_to_use_one_is_caught(code):
    assert borrowed_in(ast.parse(code))


def test_no_class_overrides_a_private_method_of_a_dependency():
    names = [".".join(("mixzoo", *one)) for one in OTHERS if not one[-1].startswith("__")]
    overridden = [
        (cls, name)
        for module in map(import_module, names)
        for _, cls in inspect.getmembers(module, inspect.isclass)
        if cls.__module__ == module.__name__
        for base in cls.__mro__
        if base.__module__.partition(".")[0] not in {"mixzoo", *sys.stdlib_module_names}
        for name, member in vars(cls).items()
        if is_private(name) and inspect.isfunction(member) and name in vars(base)
    ]
    assert overridden == []


def test_the_module_imports_neither_numba_nor_xarray_and_sees_jax_start():
    script = """
        import sys, jax
        from mixzoo.models.numerics.private_names import jax_has_started
        print({"numba", "xarray"} & set(sys.modules), jax_has_started())
        jax.devices()
        print(jax_has_started())
    """
    assert run_python(script).split() == ["set()", "False", "True"]


def test_the_active_handlers_are_listed_outermost_first():
    outer = numpyro.handlers.trace()
    inner = numpyro.handlers.seed(rng_seed=0)
    with outer, inner:
        assert private_names.active_handlers() == [outer, inner]


def test_a_lazy_array_is_reached_without_loading_it():
    lazy = indexing.LazilyIndexedArray(np.zeros(3))
    assert private_names.unloaded_data(xr.Variable("x", lazy)) is lazy


def test_numba_stops_counting_references():
    def allocate():
        return np.zeros(1)

    assert numba.njit(allocate)().shape == (1,)
    with pytest.raises(numba.TypingError):
        numba.njit(**private_names.WITHOUT_REFERENCE_COUNTS)(allocate)()


def test_numba_compiles_an_inner_function_only_as_part_of_its_kernel():
    @numba.njit(pipeline_class=private_names.linking_compiler(), no_cpython_wrapper=True)
    def inner(x):
        return x + 1

    assert numba.njit(lambda x: inner(x))(1) == 2
    assert "define available_externally" in inner.inspect_llvm(inner.signatures[0])


def test_numbas_cache_is_found_again_until_the_digest_changes(tmp_path, monkeypatch):
    def twice(x):
        return 2 * x

    def is_loaded(digest):
        kernel = numba.njit(twice)
        private_names.cache_on_disk(kernel, lambda: digest)
        assert kernel(1) == 2
        return bool(kernel.stats.cache_hits)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert list(map(is_loaded, ["old", "old", "new"])) == [False, True, False]
