"""Arithmetic on columns, as data: a saved fit holds it, and it can call nothing but `FUNCTIONS`.

An expression is ("column", name), ("number", value), or a function's name and its arguments.
"""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.tables import numbers
from bayesspec.runtime.arrays import Array

Expression = tuple[Any, ...]

FUNCTIONS: dict[str, Any] = {"I": np.positive} | {
    name: getattr(np, name)
    for name in ("log", "log10", "log1p", "sqrt", "exp", "abs", "sin", "cos")
}
_OPERATORS = {  # by the names that `ast` gives them
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
    "USub": np.negative,
    "Lt": np.less,
    "LtE": np.less_equal,
    "Gt": np.greater,
    "GtE": np.greater_equal,
    "Eq": np.equal,
}


def expression_of(node: ast.expr, columns: Mapping[str, Any]) -> Expression:
    """`columns` has the column that each name in the tree stands for."""
    match node:
        case ast.Name(name) if name in columns:
            return "column", columns[name]
        case ast.Constant(int(value) | float(value)):
            return "number", float(value)
        case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
            return name, expression_of(argument, columns)
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            name, arguments = type(operator).__name__, [left, right]
        case ast.UnaryOp(operator, operand):
            name, arguments = type(operator).__name__, [operand]
        case _:
            name = ""
    if name not in _OPERATORS:
        raise ValueError(
            f"A term may hold columns, numbers, arithmetic, and {', '.join(FUNCTIONS)} of one "
            "argument. C, s, field and offset may stand around those."
        )
    return name, *(expression_of(argument, columns) for argument in arguments)


def columns_in(expression: Expression) -> list[Any]:
    kind, *parts = expression
    if kind in ("column", "number"):
        return parts if kind == "column" else []
    return [column for part in parts for column in columns_in(part)]


def evaluate(expression: Expression, table: pd.DataFrame) -> Array:
    kind, *parts = expression
    if kind == "column":
        return numbers(table[parts[0]])
    if kind == "number":
        return np.full(len(table), float(parts[0]))
    function = (FUNCTIONS | _OPERATORS)[kind]
    arguments = [evaluate(part, table) for part in parts[: function.nin]]
    with np.errstate(all="ignore"):
        return np.where(np.isnan(arguments).any(axis=0), np.nan, function(*arguments))
