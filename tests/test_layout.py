"""The imports run one way, as docs/architecture.md draws them."""

import ast
import inspect
import re
from collections.abc import Mapping, Sequence
from types import UnionType
from typing import Any, TypeAliasType, Union, get_args, get_origin, get_type_hints

from cases import ROOT

import pymc_gof as pm_gof
from pymc_gof.aliases import SamplerName, StatisticName
from pymc_gof.options import ALLOWED_SAMPLER_KWARGS
from pymc_gof.statistics.builtin import BUILTIN_STATISTICS

PACKAGE = ROOT / "pymc_gof"
# Each may import from itself, and from those before it.
ORDER = [
    *("version", "files", "aliases", "caveats", "exceptions", "compat", "options", "seeds"),
    *("backend", "distributions", "model", "statistics", "inference", "results", "plots"),
    *("calibration", "diagnostics", "__init__"),
]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("pymc_gof."))


def test_imports_run_one_way():
    backward = [
        (str(path.relative_to(PACKAGE)), target)
        for path in PACKAGE.rglob("*.py")
        for target in imported_by(path)
        if ORDER.index(target) > ORDER.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    ]
    assert backward == []


def test_only_the_backend_imports_the_jit():
    importers = [p for p in PACKAGE.rglob("*.py") if "backend._jit" in p.read_text("utf-8")]
    assert {path.relative_to(PACKAGE).parts[0] for path in importers} == {"backend"}


def test_the_manual_lists_the_subpackages_in_that_order():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    folders = [name for name in ORDER if (PACKAGE / name).is_dir()]
    assert re.findall(r"^\| `(\w+)/`", page, re.MULTILINE) == folders


def test_the_literal_types_list_every_choice():
    assert get_args(StatisticName.__value__) == tuple(BUILTIN_STATISTICS)
    assert get_args(SamplerName.__value__) == tuple(ALLOWED_SAMPLER_KWARGS)


def test_no_public_argument_is_typed_any():
    def is_any(hint):
        if isinstance(hint, TypeAliasType):
            return is_any(hint.__value__)
        if get_origin(hint) in (Union, UnionType, Mapping, Sequence):
            return any(map(is_any, get_args(hint)))
        return hint is Any

    functions = filter(inspect.isfunction, vars(pm_gof).values())
    hints = [(f.__name__, *item) for f in functions for item in get_type_hints(f).items()]
    assert len(hints) > 100
    assert [each for each in hints if each[1] != "return" and is_any(each[2])] == []
