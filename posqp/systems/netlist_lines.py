"""The lines of a netlist that describe elements, apart from its title, comments and simulator's commands."""

from __future__ import annotations

import logging
import re
import reprlib
from typing import NamedTuple

from posqp.core import limits
from posqp.core.errors import InputError
from posqp.core.witness import listing

_ANALYSES = {".tran", ".ac", ".dc", ".op", ".noise", ".tf", ".pz", ".sens", ".disto", ".control"}
# None of these adds an element. A start belongs to the problem, as x0.
_COMMANDS = _ANALYSES | {
    ".print", ".plot", ".probe", ".save", ".meas", ".measure", ".four", ".options", ".option", ".opt",
    ".backanno", ".title", ".width", ".temp", ".model", ".lib", ".step", ".ic", ".nodeset", ".global",
    ".param", ".subckt", ".wave",
}  # fmt: skip
_BLOCKS = {".control": ".endc", ".subckt": ".ends"}
_WAVEFORM = re.compile(r"(dc|ac|sin|sine|pulse|pwl|exp|sffm)\b|[-+.\d]", re.IGNORECASE)
_ZERO = re.compile(r"(dc )?(= )?0*\.?0*v?", re.IGNORECASE)


class Line(NamedTuple):
    number: int
    words: list[str]
    text: str

    @property
    def where(self) -> str:
        return f"circuit, line {self.number}"


def element_lines(netlist: str) -> tuple[list[Line], list[str]]:
    """The elements' lines, and what was set aside, of which the user is told."""
    elements: list[Line] = []
    commands: list[Line] = []
    block_end, ended = None, False
    for line in _joined(netlist):
        word = line.words[0].lower()
        if ended:
            raise InputError(f"{line.where}: found {reprlib.repr(line.text)}, expected nothing after .end")
        if block_end:
            block_end = None if word == block_end else block_end
        elif word == ".end":
            ended = True
        elif word in _COMMANDS:
            commands.append(line)
            block_end = _BLOCKS.get(word)
        elif word.startswith("."):
            raise InputError(
                f"{line.where}: found {line.words[0]}, which may change the circuit, "
                "expected each element written out in this netlist"
            )
        else:
            elements.append(line)
    if block_end:
        raise InputError(
            f"{commands[-1].where}: found {commands[-1].words[0]}, expected {block_end} after it"
        )
    set_aside = []
    if len(elements) > 1 and _is_title(elements[0], elements[1:], commands):
        set_aside.append(f"the title {reprlib.repr(elements.pop(0).text)}")
    used = list(dict.fromkeys(line.words[0].lower() for line in commands))
    if used:
        set_aside.append(f"the commands {listing(used, most=8)}")
    if ".ic" in used:
        set_aside.append("the initial conditions (give x0)")
    elements = [_with_parameters(line, commands) for line in elements] if ".param" in used else elements
    simulated = not _ANALYSES.isdisjoint(used)
    return [_without_stimulus(line, simulated, set_aside) for line in elements], set_aside


def tell(what: str, set_aside: list[str]) -> None:
    log = logging.getLogger("posqp.files")
    if set_aside:
        log.warning("read circuit: %s; set aside %s", what, ", ".join(set_aside))
    else:
        log.info("read circuit: %s", what)


def _joined(netlist: str) -> list[Line]:
    """Without comments. A line that begins with + continues the one before."""
    texts = netlist.removeprefix("\ufeff").splitlines()
    limits.require_at_most("circuit", len(texts), 4 * limits.MAX_DIMENSION, "lines")
    lines: list[Line] = []
    for number, text in enumerate(map(str.strip, texts), 1):
        words = re.split(r";|\s\$\s|//", text)[0].removeprefix("+").replace("=", " = ").split()
        if text.startswith("+") and lines:
            lines[-1].words.extend(words)
        elif words and not text.startswith("*"):
            lines.append(Line(number, words, text))
    return lines


def _is_title(first: Line, others: list[Line], commands: list[Line]) -> bool:
    """SPICE takes any first line for a title. Here it is one only if it joins no node of the circuit."""
    if commands and commands[0].number < first.number:
        return False
    nodes = {"0", "gnd"} | {node.lower() for line in others for node in line.words[1:3]}
    nodes |= {line.words[0].lower() for line in others}  # a coupling joins inductors by their names
    joined = sum(word.lower() in nodes for word in first.words[1:3])
    has_value = len(first.words) == 4 and bool(re.match(r"[\d.{]", first.words[3]))
    if re.fullmatch(r"[A-Za-z]\d\w*", first.words[0]) or (has_value and re.search(r"\d", first.words[0])):
        return False
    could_be_element = first.words[0][0].upper() in "RLCVI" and len(first.words) > 2
    return joined <= (0 if could_be_element else 1)


def _with_parameters(line: Line, commands: list[Line]) -> Line:
    """{R} stands for the value that .param gives R. An expression is never evaluated."""
    settings = " ".join(" ".join(each.words[1:]) for each in commands if each.words[0].lower() == ".param")
    pairs = re.findall(r"(\w+) = (.+?)(?= \w+ = |$)", settings)
    last = {f"{{{name.lower()}}}": value for name, value in pairs}
    values = {name: value for name, value in last.items() if " " not in value}
    return line._replace(words=[values.get(word.lower(), word) for word in line.words])


def _without_stimulus(line: Line, simulated: bool, set_aside: list[str]) -> Line:
    """A simulator needs a waveform for each source and may be given a start. posqp finds the waveform."""
    name, words = line.words[0], line.words
    if name[0].upper() in "LC" and [word.lower() for word in words[-3:-1]] == ["ic", "="]:
        set_aside.append(f"the initial condition of {name} (give x0)")
        return line._replace(words=words[:-3])
    value = " ".join(words[3:])
    if not simulated or name[0].upper() not in "VI" or "=" in value or not _WAVEFORM.match(value):
        return line
    if name[0].upper() == "V" and _ZERO.fullmatch(value):
        raise InputError(
            f"{line.where}: found {name} at 0 V, which may be an input or a meter of current; "
            "leave out the value for an input, or write a resistor of 0 for a meter"
        )
    set_aside.append(f"the value of {name} (it is an input)")
    return line._replace(words=words[:3])
