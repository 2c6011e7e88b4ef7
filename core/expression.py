"""A plan is written in linear expressions, each of which has one value a step."""

from dataclasses import dataclass
from typing import Any

from hubloop.core.timeline import Floats

# One number for all steps, or one for each step of the run.
Values = float | Floats
# A variable's number, and how many steps back it is read.
Term = tuple[int, int]


class Expression:
    """An expression is a constant plus a sum of variables and forecasts, each times a number or a series.

    Comparing two of them with `<=`, `>=` or `==` gives a `Constraint`.
    """

    __slots__ = ("constant", "terms")
    # Makes `array * expression` come here instead of building an array of expressions.
    __array_ufunc__ = None

    def __init__(self, terms: dict[Term, Values], constant: Values = 0.0) -> None:
        self.terms, self.constant = terms, constant

    def __add__(self, other: "Operand") -> "Expression":
        if not isinstance(other, Expression):
            return Expression(self.terms, self.constant + other)
        terms = dict(self.terms)
        for term, factor in other.terms.items():
            terms[term] = terms[term] + factor if term in terms else factor
        return Expression(terms, self.constant + other.constant)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Expression":
        if isinstance(factor, Expression):
            raise TypeError("a plan is linear: multiply a variable by a number or a series, not by another variable")
        scaled = {term: coefficient * factor for term, coefficient in self.terms.items()}
        return Expression(scaled, self.constant * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Values) -> "Expression":
        return self * (1.0 / divisor)

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __sub__(self, other: "Operand") -> "Expression":
        return self + other * -1.0

    def __rsub__(self, other: Values) -> "Expression":
        return -self + other

    def __le__(self, other: "Operand") -> "Constraint":
        return Constraint(self - other, is_equality=False)

    def __ge__(self, other: "Operand") -> "Constraint":
        return Constraint(-self + other, is_equality=False)

    def __eq__(self, other: "Operand") -> "Constraint":  # type: ignore[override]
        return Constraint(self - other, is_equality=True)


Operand = Expression | Values


class Variable(Expression):
    """A variable is one decision for each step. `number` is its place among the plan's variables."""

    __slots__ = ("number",)

    def __init__(self, number: int) -> None:
        super().__init__({(number, 0): 1.0})
        self.number = number

    def lag(self, steps: int) -> Expression:
        """Return its value some steps earlier, which is 0 before the plan's first step."""
        return Expression({(self.number, steps): 1.0})


class StateVariable(Variable):
    """This variable is a state at each step's end. `before` is that of the step before, and at first the
    measured one.
    """

    __slots__ = ("before",)
    before: Expression


@dataclass(frozen=True)
class Constraint:
    """A constraint demands that `excess` be zero, if it is an equality, or else at most zero."""

    excess: Expression
    is_equality: bool

    def __bool__(self) -> bool:
        raise TypeError("a constraint is neither true nor false: pass each comparison to require() by itself")


def as_expression(operand: Operand) -> Expression:
    """Return an expression as it is, and a number or a series as a constant expression."""
    return operand if isinstance(operand, Expression) else Expression({}, operand)
