"""Expressions in the parameters. They are parsed by this grammar, and never run as code.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = {"+" | "-"} atom [("^" | "**") whole]
atom    = number | name | "(" sum ")"
"""

from __future__ import annotations

import re
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NoReturn

from posqp.core import limits
from posqp.core.data import read_number
from posqp.core.errors import InputError

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME}|\*\*|\S")


@dataclass(frozen=True)
class Expression:
    """`program` is in postfix order: a Fraction, a name, a sign for an operation, or an int for a power."""

    key: str
    text: str
    program: tuple[Fraction | str | int, ...]

    @property
    def names(self) -> list[str]:
        return [step for step in self.program if isinstance(step, str) and step not in "+-*/"]

    def evaluate(self, values: Mapping[str, Any], on_divisor: Callable[[Any], object] = bool) -> Any:
        """`values` are fractions or rational functions. `on_divisor` is told of each thing divided by."""
        for name in self.names:
            if name not in values:
                known = f"one of {', '.join(values)}" if values else "it among the parameters"
                raise InputError(
                    f"{self.key}: found the unknown name {reprlib.repr(name)} in "
                    f"{reprlib.repr(self.text)}, expected {known}"
                )
        stack: list[Any] = []
        for step in self.program:
            if isinstance(step, Fraction):
                stack.append(step)
            elif isinstance(step, int):
                base, power = stack.pop(), Fraction(1)
                for _ in range(abs(step)):
                    power = self._short(power * base)
                stack.append(power)
            elif step in values:
                stack.append(values[step])
            else:
                right, left = stack.pop(), stack.pop()
                stack.append(self._short(self._operate(step, left, right, on_divisor)))
        return stack[0]

    def _operate(self, sign: str, left: Any, right: Any, on_divisor: Callable[[Any], object]) -> Any:
        if sign == "*":
            return left * right
        if sign != "/":
            return left + right if sign == "+" else left - right
        if not right:
            raise InputError(
                f"{self.key}: found a division by zero in {reprlib.repr(self.text)}, "
                "expected a divisor other than 0"
            )
        on_divisor(right)
        return left / right

    def _short(self, number: Any) -> Any:
        if isinstance(number, Fraction):
            digits = max(number.numerator.bit_length(), number.denominator.bit_length()) * 3 // 10
            limits.require_at_most(
                self.key, digits, limits.MAX_DIGITS, "digits in the value of an expression"
            )
        return number


def parse(key: str, text: str) -> Expression:
    limits.require_at_most(key, len(text), limits.MAX_DIGITS, "characters in one expression")
    parser = _Parser(key, text)
    parser.sum(0)
    if parser.tokens:
        parser.refuse("+, -, *, / or ^")
    return Expression(key, text, tuple(parser.program))


class _Parser:
    """Each rule returns the highest power to which it raises anything, since powers of powers multiply."""

    def __init__(self, key: str, text: str) -> None:
        self.key, self.text = key, text
        self.tokens = _TOKEN.findall(text.replace("−", "-"))[::-1]
        self.program: list[Fraction | str | int] = []

    def take(self, *signs: str) -> str | None:
        return str(self.tokens.pop()) if self.tokens and self.tokens[-1] in signs else None

    def refuse(self, expected: str) -> NoReturn:
        found = reprlib.repr(self.tokens[-1]) if self.tokens else "the end"
        raise InputError(f"{self.key}: found {found} in {reprlib.repr(self.text)}, expected {expected}")

    def sum(self, depth: int) -> int:
        limits.require_at_most(self.key, depth, limits.MAX_NESTING, "levels of brackets")
        power = self.product(depth)
        while sign := self.take("+", "-"):
            power = max(power, self.product(depth))
            self.program.append(sign)
        return power

    def product(self, depth: int) -> int:
        power = self.signed(depth)
        while sign := self.take("*", "/"):
            power = max(power, self.signed(depth))
            self.program.append(sign)
        return power

    def signed(self, depth: int) -> int:
        negative, start = self.is_negated(), len(self.program)
        power = self.atom(depth)
        if self.take("^", "**"):
            exponent = self.whole()
            power *= max(abs(exponent), 1)
            limits.require_at_most(self.key, power, limits.MAX_POWER, "as a power")
            self.program.append(abs(exponent))
            if exponent < 0:
                self.program[start:] = [Fraction(1), *self.program[start:], "/"]
        if negative:
            self.program += [Fraction(-1), "*"]
        return power

    def is_negated(self) -> bool:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        return negative

    def whole(self) -> int:
        bracket, negative = self.take("("), self.is_negated()
        if not (self.tokens and re.fullmatch("[0-9]+", self.tokens[-1])):
            self.refuse("a whole number as the power")
        exponent = int(self.tokens.pop())
        if bracket and not self.take(")"):
            self.refuse("a whole number as the power")
        return -exponent if negative else exponent

    def atom(self, depth: int) -> int:
        if self.take("("):
            power = self.sum(depth + 1)
            if not self.take(")"):
                self.refuse("a closing bracket")
            return power
        token = self.tokens[-1] if self.tokens else ""
        if re.fullmatch(NAME, token):
            self.program.append(token)
        elif re.match(r"\.?[0-9]", token):
            self.program.append(Fraction(read_number(self.key, token)))
        else:
            self.refuse("a number, a name or an opening bracket")
        self.tokens.pop()
        return 1
