"""The little of MATLAB's syntax that case files use: statements, and arithmetic on numbers and columns."""

import ast
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

_TOKEN = re.compile(
    r"""(?P<skip>^[ \t]*%\{[ \t]*\n.*?^[ \t]*%\}[ \t]*$|[%#][^\n]*|\.\.\.[^\n]*\n)
      |(?P<text>(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*")
      |(?P<open>[(\[{])|(?P<close>[)\]}])|(?P<end>[;,\n])
      |(?:[^%#'"(\[{)\]};,\n.]|\.(?!\.\.)){1,2000}|.""",
    re.VERBOSE | re.MULTILINE | re.DOTALL,
)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos, "abs": np.abs}
CONSTANTS = {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "pi": np.pi}


class NotUnderstood(Exception):
    pass


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement with its first line's number, less comments. Quoted text becomes ''."""
    parts: list[str] = []
    depth = 0
    line = 1
    first = 1
    for token in _TOKEN.finditer(text + "\n"):
        kind = token.lastgroup
        value = token[0]
        if kind == "open":
            depth += 1
        elif kind == "close":
            depth -= 1
        if kind == "end" and depth <= 0:
            if statement := "".join(parts).strip():
                yield first, statement
            parts = []
            first = line + 1 if value == "\n" else line
        else:
            parts.append(" " if kind == "skip" else "''" if kind == "text" else value)
            if kind == "skip" and not "".join(parts[-3:]).strip() and len(parts) < 3:
                first = line + value.count("\n")
        line += value.count("\n")
    if depth > 0:
        yield first, "unclosed bracket"


def evaluate(text: str, names: Mapping[str, Any]) -> Any:
    """Work out an expression of arithmetic alone. The text is parsed, and never executed."""
    if re.search(r"\^[^*/+]*\^|\*\*", text):  # MATLAB and Python group repeated powers differently.
        raise NotUnderstood
    source = re.sub(r"\.([*/^])", r"\1", text).replace("^", "**").strip()
    try:
        with np.errstate(all="ignore"):
            return _value(ast.parse(source, mode="eval").body, names)
    except (SyntaxError, KeyError, ValueError, OverflowError, RecursionError, MemoryError):
        raise NotUnderstood from None


def _value(node: ast.expr, names: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=float() | int() as number):
            return np.float64(number)
        case ast.Name(id=name):
            return np.asarray(names[name], float)
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_value(operand, names))
        case ast.BinOp(left=left, op=op, right=right):
            first = _value(left, names)
            second = _value(right, names)
            if first.ndim and second.ndim and not isinstance(op, ast.Add | ast.Sub):
                raise NotUnderstood  # Between matrices, * and / are not elementwise.
            return _OPERATORS[type(op)](first, second)
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return _FUNCTIONS[name](_value(argument, names))
    raise NotUnderstood


def matrix_rows(body: str, names: Mapping[str, Any]) -> list[list[float]]:
    """The rows between a matrix's brackets."""
    rows = []
    for row in re.split(r"[;\n]", body):
        try:
            cells = [float(cell) for cell in row.replace(",", " ").split()]
        except ValueError:
            joined = re.sub(r"\s*([*/^])\s*|\s*([-+])\s+", lambda found: found[1] or found[2], row)
            cells = [float(evaluate(cell, names)) for cell in joined.replace(",", " ").split()]
        if cells:
            rows.append(cells)
    return rows
