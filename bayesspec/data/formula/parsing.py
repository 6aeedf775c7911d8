"""The text of a formula, as R and bambi write it. Nothing in it is ever run as code.

formulaic expands the operators, and `ast` reads what lies inside a call. Both see a placeholder in
place of each column, so that a column may have any name.
"""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayesspec.data.formula.expressions import columns_in, expression_of
from bayesspec.data.formula.terms import Formula, Term, Variable

_LETTER = r"[\w.\u0300-\u036f]"
_COLUMN = re.compile(rf"`([^`]*)`|(?<!{_LETTER})([^\W\d]{_LETTER}*+)(?!\s*(?:\(|=(?!=)))")
_SIDE = r"((?:[^()|]|\([^()]*\))*+)"
_GROUP = re.compile(rf"(?<!\w)\({_SIDE}\|\|?{_SIDE}\)")
_MOST_CHARACTERS, _MOST_PRODUCTS = 20_000, 4096
_BASIS_SIZES = range(4, 201)


def parse(text: str) -> tuple[Any, str | None, Formula]:
    """The response's column, if there is one; its transform; and the right side."""
    return _FormulaParser(text).parse()


class _FormulaParser:
    def __init__(self, text: str) -> None:
        self._text, self._columns = text, dict[str, Any]()
        self._variables, self._terms = dict[Any, Variable](), dict[str, Term]()
        self._fixed, self._offsets, self._fields = list[tuple[int, ...]](), list[int](), list[Any]()

    def parse(self) -> tuple[Any, str | None, Formula]:
        with self._blaming(None):
            if len(self._text) > _MOST_CHARACTERS:
                raise ValueError(f"It may have {_MOST_CHARACTERS:,} characters. Use covariates=.")
            coded = _COLUMN.sub(self._placeholder, self._text).replace("^", "**")
            coded = re.sub(r"\b(?:np|as)\.|(?<=\w)\s+(?=\()", "", coded)
            if coded.count("~") != 1:
                raise ValueError('It needs one ~, as in "zinc ~ s(depth) + soil".')
            left, right = coded.split("~")
            groups = {f"g{k}": found for k, found in enumerate(_GROUP.finditer(right))}
            marks = iter(groups)
            products = _expanded(_GROUP.sub(lambda _: next(marks), right))
        for factors in products:
            with self._blaming(":".join(groups[f][0] if f in groups else f for f in factors)):
                if len(factors) == 1 and factors[0] in groups:
                    self._add_groups(*groups[factors[0]].groups())
                elif factors:
                    self._add(factors)
        with self._blaming(left):
            response = self._response(left.strip())
        return *response, Formula(
            tuple(self._variables.values()),
            tuple({frozenset(own): own for own in sorted(self._fixed, key=len)}.values()),
            () in products,
            tuple(self._terms.values()),
            tuple(self._offsets),
            tuple(self._fields),
            self._text,
        )

    def _response(self, code: str) -> tuple[Any, str | None]:
        match expression_of(_tree(code), self._columns) if code else ("column", None):
            case ("column", name):
                return name, None
            case ("log" | "sqrt" as transform, ("column", name)):
                return name, transform
        raise ValueError("The left side must be a column, or the log or the sqrt of one.")

    def _add(self, factors: tuple[str, ...]) -> None:
        match [_tree(code) for code in factors]:
            case [ast.Call(ast.Name("s"), arguments, options)]:
                self._add_smooth(self._shown(factors[0]), arguments, options)
            case [ast.Call(ast.Name("offset"), [argument], [])]:
                self._offsets.append(self._variable(argument, "number"))
            case [ast.Call(ast.Name("field"), [argument], [])]:
                self._fixed.append((number := self._variable(argument),))
                self._fields.append(list(self._variables.values())[number].name)
            case nodes:
                self._fixed.append(tuple(map(self._variable, nodes)))

    def _add_smooth(self, label: str, arguments: list[ast.expr], given: list[ast.keyword]) -> None:
        """Its straight line has no penalty, and so is a fixed term."""
        options = {own.arg: own.value for own in given}
        if len(arguments) not in (1, 2) or set(options) - {"by", "k", "period"}:
            raise ValueError("A smooth is s(a) or s(a, b), and may have by=, k= or period=.")
        variables = tuple(self._variable(node, "number") for node in arguments)
        by = self._variable(options["by"]) if "by" in options else None
        size, period = (_constant(options.get(name)) for name in ("k", "period"))
        if size is not None and size not in _BASIS_SIZES:
            raise ValueError(f"k must be a whole number from 4 to {_BASIS_SIZES[-1]}.")
        if period is not None and not (type(period) in (int, float) and 0 < period < 1e300):
            raise ValueError("period must be a positive number.")
        if period is not None and len(variables) > 1:
            raise ValueError("A smooth with a period has one argument.")
        self._terms[label] = Term("smooth", label, variables, by, False, size and int(size), period)
        lines = [] if period else [(j,) for j in variables]
        self._fixed += lines if by is None else [(by,), *((*line, by) for line in lines)]

    def _add_groups(self, left: str, right: str) -> None:
        slopes, groupings = _expanded(left), _expanded(f"0 + {right or '0'}")
        if not (slopes and groupings) or max(map(len, slopes)) > 1:
            raise ValueError("A group effect is (1|g), (a|g), (a + b|g), (1|g/h) or (1|g:h).")
        for grouping in groupings:
            classes = tuple(self._variable(_tree(code), "class") for code in grouping)
            for slope in slopes:
                by = self._variable(_tree(slope[0]), "number") if slope else None
                label = self._shown(f"{slope[0] if slope else 1}|{':'.join(grouping)}")
                self._terms[label] = Term("group", label, classes, by, () in slopes)

    def _variable(self, node: ast.expr, kind: str | None = None) -> int:
        """Its number. Each column within arithmetic is a variable too, which keeps its values."""
        match node:
            case ast.Call(ast.Name("C" | "factor"), [argument], []) if kind != "number":
                node, kind = argument, "class"
            case ast.Call(ast.Name("s" | "field" | "offset" as name)):
                raise ValueError(f"{name}() must be a term by itself. A smooth may have by=.")
        expression = expression_of(node, self._columns)
        if expression[0] == "column":
            return self._numbered(Variable(expression[1], expression, kind))
        if kind == "class" or not columns_in(expression):
            raise ValueError("A term needs a column, and classes need a column by itself.")
        found = self._numbered(Variable(self._shown(ast.unparse(node)), expression, "number"))
        for column in columns_in(expression):
            self._numbered(Variable(column, ("column", column), "number"))
        return found

    def _numbered(self, variable: Variable) -> int:
        key = variable.expression, variable.kind == "class"
        known = self._variables.get(key, variable)
        self._variables[key] = known._replace(kind=known.kind or variable.kind)
        return list(self._variables).index(key)

    def _placeholder(self, found: re.Match[str]) -> str:
        name = found[2] or found[1]
        known = {column: key for key, column in self._columns.items()}
        self._columns[key := known.get(name, f"_{len(known)}_")] = name
        return key

    def _shown(self, code: str) -> str:
        return re.sub(r"_\d+_", lambda key: self._columns[key[0]], code.replace(" ** ", "**"))

    @contextmanager
    def _blaming(self, term: str | None) -> Iterator[None]:
        """One error, which names the term."""
        try:
            yield
        except (ValueError, SyntaxError, RecursionError) as error:
            cause = str(error) if isinstance(error, ValueError) else "It cannot be read."
            where = "" if term is None else f"{self._shown(term).strip()} of "
            raise ValueError(f"In {where}{self._text[:200]!r}: {self._shown(cause)}") from None


def _constant(node: ast.expr | None) -> Any:
    return node.value if isinstance(node, ast.Constant) else node


def _tree(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def _expanded(code: str) -> list[tuple[str, ...]]:
    """The products that its operators stand for. The intercept is the empty one."""
    import formulaic  # slow to import

    if code.count("(") != code.count(")"):
        raise ValueError("Its brackets do not match.")
    if "|" in code or re.search(r"[`'\"{\[;]|(?<!\d)\.(?!\d)", code):
        raise ValueError(
            "Write a group as (1|g), a name with spaces as `soil type`, and each term by name."
        )
    if any(2 ** term.count("*") > _MOST_PRODUCTS for term in re.split(r"\+(?![^(]*\))", code)):
        raise ValueError(f"It has more than {_MOST_PRODUCTS:,} interactions.")
    try:
        terms = formulaic.SimpleFormula(formulaic.Formula(code, _ordering="none"), _ordering="none")
    except formulaic.errors.FormulaicError as error:
        raise ValueError(str(error).partition("\n")[0]) from None
    return [tuple(own.expr for own in term.factors if own.expr != "1") for term in terms]
