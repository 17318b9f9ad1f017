"""Planting mistakes in right updates, one at a time, by editing their syntax trees."""

import ast
import copy
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from benchmarks.textbook import Example

OPERATORS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}
NAMES = {
    "rsqrt": "reciprocal",
    "sqrt": "abs",
    "digamma": "log",
    "variance": "stddev",
    "sum": "mean",
    "tanh": "sigmoid",
    "concentration1": "concentration0",
}


class Mutant(NamedTuple):
    change: str
    build: Callable[[int], Example]  # from a seed


def _slips(node: ast.AST) -> Iterator[ast.expr]:
    """What might stand in an expression's place by mistake."""
    if isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
        yield ast.BinOp(node.left, OPERATORS[type(node.op)](), node.right)
        yield node.left
        if isinstance(node.op, ast.Add | ast.Mult):
            yield node.right
        if isinstance(node.left, ast.Constant):
            yield ast.BinOp(ast.Constant(node.left.value + 1), node.op, node.right)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        yield node.left
    if isinstance(node, ast.Attribute) and node.attr in NAMES:
        yield ast.Attribute(node.value, NAMES[node.attr], node.ctx)


class _Replace(ast.NodeTransformer):
    def __init__(self, old: ast.AST, new: ast.AST) -> None:
        self.old, self.new = old, new

    def visit(self, node: ast.AST) -> ast.AST:
        return self.new if node is self.old else self.generic_visit(node)


def mutants(build: Any) -> Iterator[Mutant]:
    """Of a function that returns an `Example`, or a partial one. Only its inner functions of ``q`` are edited."""
    function, options = (build.func, build.keywords) if isinstance(build, partial) else (build, {})
    tree = ast.parse(inspect.getsource(function))
    updates = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda)]
    for update in (each for each in updates if [arg.arg for arg in each.args.args[:1]] == ["q"]):
        for node in ast.walk(update):
            for slip in _slips(node):
                edited, old, new = copy.deepcopy((tree, node, slip))
                names = dict(function.__globals__)
                exec(ast.unparse(_Replace(old, new).visit(edited)), names)
                change = f"{ast.unparse(node)} -> {ast.unparse(slip)}"
                yield Mutant(change, partial(names[function.__name__], **options))
