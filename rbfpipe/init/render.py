"""A draft as commented YAML, in which the user's names and paths stay text."""

import re
from dataclasses import dataclass, field
from typing import Any

COMMENT_COLUMN = 36
_PLAIN = re.compile(r"(?!(?i:true|false|null|yes|no|on|off)$)[A-Za-z_][A-Za-z0-9_./-]*|EPSG:[0-9]+")


@dataclass
class Draft:
    """Settings and the reason for each, by dotted key, in the order that they are printed.

    `proposals` are printed as comments, since only the user can know whether they are right.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    proposals: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def set(self, key: str, value: Any, reason: str = "") -> None:
        self.settings[key] = value
        self.reasons[key] = reason

    def propose(self, key: str, value: Any, reason: str) -> None:
        self.proposals[key] = value
        self.reasons[key] = reason

    def section(self, name: str) -> dict[str, Any]:
        return {
            key.partition(".")[2]: value for key, value in self.settings.items() if key.startswith(f"{name}.")
        }


def render(draft: Draft) -> str:
    lines = ["# Guessed from the data. Check it, save it as job.yaml here, then: rbfpipe run job.yaml"]
    lines += [f"# {_printable(note)}" for note in draft.notes]
    for name in ("input", "grid", "method", "output"):
        section = {
            key: value
            for key, value in (draft.settings | draft.proposals).items()
            if key.startswith(f"{name}.")
        }
        lines += ["", f"{name}:"] if section else []
        for key, value in section.items():
            line, reason = (
                f"  {'# ' * (key in draft.proposals)}{key.partition('.')[2]}: {flow(value)}",
                draft.reasons[key],
            )
            lines.append(f"{line:<{COMMENT_COLUMN}}  # {_printable(reason)}" if reason else line)
    return "\n".join(lines) + "\n"


def flow(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(flow, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_text(key)}: {flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return repr(float(value)).removesuffix(".0")
    return _text(value.replace("${", "$${"))  # or it would read the environment


def _text(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return text if _PLAIN.fullmatch(text) else f'"{_printable(escaped)}"'


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08x}" for letter in text)
