"""The library's advice, which is written for Python, as advice that a command can follow.

A keyword becomes the flag of its name. Other phrases are in advice_phrases.py. An alternative that
is still Python after that, or needs a flag that the command lacks, is left out.
tests/cli/test_advice.py holds every message of the package to this.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from xcolloc.cli.advice_phrases import PHRASES

# Calls whose keywords are flags, with what may come before a keyword's name in its flag.
_CALLS = {"declare": "", "read_table": "", "predict": "", "Terrain": "terrain-"}
_FLAGS_OF_KEYWORDS = {"quantity": "--observed"}

_ARGUMENTS = r"\((?:[^()]|\([^()]*\))*\)"
_VALUE = rf""""[^"]*"|'[^']*'|\[[^]]*\]|\{{[^}}]*\}}|\.\.\.|[\w.-]*\w(?:{_ARGUMENTS})?"""
_KEYWORD = rf"(?<![^\s(])(?P<name>[a-z][a-z0-9_]*)=(?P<value>{_VALUE})?"
_CALL = rf"(?<![\w.])(?:\w+\.)*(?P<function>[A-Za-z_]\w*)(?P<arguments>{_ARGUMENTS})"
PYTHON = re.compile(
    r"\b(xc|xr|np|xarray)\.[A-Za-z]|\.colloc\b|\w\(\)|\w\.[a-z_]+\(|(?<![^\s(])[a-z][a-z0-9_]*="
)
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]*")
# The library may name the flag itself after the Python, and with its value or without.
_PYTHON_OR_FLAG = re.compile(
    rf"(?P<python>{_CALL}|{_KEYWORD}),? or (?P<flag>--[a-z-]+)(?P<is_bare>(?=[.,;]|$))?"
)
_NEXT_CLAUSE = re.compile(r"(; or |, or |; |, (?=as in |such as |as with |as \S+(?: \S+)? does))")
_CONDITION = re.compile(r"(If|To|For|On) [^,]*, ")


@dataclass(frozen=True)
class Advice:
    """The rewording of messages for one command. `flags` are those of each command, by name."""

    command: str
    flags: Mapping[str, frozenset[str]]

    def __call__(self, text: str) -> str:
        return "\n".join(map(self._message, text.split("\n")))

    def _message(self, message: str) -> str:
        sentences = self.sentences(message)
        if None not in sentences:
            return " ".join(filter(None, sentences))
        others = (
            name for name in self.flags if None not in Advice(name, self.flags).sentences(message)
        )
        place = next((f"xcolloc {name}" for name in others), "xcolloc from Python")
        return " ".join(filter(None, [*sentences, f"For more options, use {place}."]))

    def sentences(self, message: str) -> list[str | None]:
        """Reword each sentence of a message. None stands for one that cannot be followed."""
        for pattern, phrase in PHRASES.items():
            message = re.sub(pattern, phrase, message)
        message = _PYTHON_OR_FLAG.sub(_one_of_both, message)
        message = re.sub(f"{_CALL}|{_KEYWORD}", self._as_flags, message)
        sentences = re.split(r"(?<=[^.]\.) (?=\S)", message)
        return [self._followable_part(text, k == 0) for k, text in enumerate(sentences)]

    def can_follow(self, text: str) -> bool:
        return not PYTHON.search(text) and set(FLAG.findall(text)) <= self.flags[self.command]

    def _as_flags(self, match: re.Match[str]) -> str:
        if match["name"]:
            return self._as_flag(match) or match[0]
        if match["function"] not in _CALLS:
            return match[0]
        prefix = _CALLS[match["function"]]
        flags = [self._as_flag(word, prefix) for word in re.finditer(_KEYWORD, match["arguments"])]
        if not (flags and all(flags)):
            return match[0]
        return " ".join(flag for flag in flags if flag and " " in flag) or str(flags[0])

    def _as_flag(self, keyword: re.Match[str], prefix: str = "") -> str | None:
        name, value = keyword["name"].replace("_", "-"), keyword["value"] or ""
        flags = self.flags[self.command]
        if value == "False":
            negated = f"--no-{name}"
            return negated if negated in flags else None
        candidates = f"--{prefix}{name}", f"--{name}"
        flag = _FLAGS_OF_KEYWORDS.get(name) or next(filter(flags.__contains__, candidates), None)
        if flag not in flags:
            return None
        word = _as_word(value)
        return None if PYTHON.search(word) else f"{flag} {word}".strip()

    def _followable_part(self, sentence: str, is_first: bool) -> str | None:
        """Keep the clauses that the command can follow, and always the first: the cause."""
        first, *rest = _NEXT_CLAUSE.split(sentence.removesuffix("."))
        text = first if is_first or self.can_follow(first) else ""
        is_kept = bool(text)
        for joint, clause in zip(rest[::2], rest[1::2], strict=True):
            # An example goes with the clause before it.
            is_example = joint == ", "
            follows_kept, is_kept = is_kept, self.can_follow(clause) and (is_kept or not is_example)
            if is_kept and text:
                text += (joint if follows_kept else joint.replace(",", ";")) + clause
            elif is_kept:
                condition = _CONDITION.match(first) if joint != "; " else None
                text = condition[0] + clause if condition else clause[0].upper() + clause[1:]
        return text + "." * sentence.endswith(".") if text or not sentence else None


def _one_of_both(match: re.Match[str]) -> str:
    is_same = match["name"] and match["flag"] == f"--{match['name'].replace('_', '-')}"
    return match["python"] if is_same and match["is_bare"] is not None else match["flag"]


def _as_word(value: str) -> str:
    """Spell a Python value as a shell takes it."""
    if value in ("True", "...", ""):
        return ""
    word = re.sub(r"^xc\.(\w+)\(\)$", r"\1", "none" if value == "None" else value)
    if word[0] in "[{":
        word = re.sub(r"""(?<=["'][:,]) |(?<=\d,) """, "", word[1:-1])
    word = re.sub("[\"']", "", word)
    is_plain = re.fullmatch(r"[\w.,:/+-]+", word)
    return word if is_plain else f'"{word}"'
