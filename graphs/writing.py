"""A checked graph as text: TOML with every default filled in, or a Mermaid diagram."""

import json
import re
from collections.abc import Mapping
from typing import Any

from .aliases import Table
from .graph import BRANCH_KEYS


def as_toml(description: str, tables: Mapping[str, Table]) -> str:
    blocks = [f"description = {toml_value(description)}"]
    for name, table in tables.items():
        blocks.append("\n".join([f"[{_key(name)}]", *_pairs(table)]))
    return "\n\n".join(blocks)


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def as_mermaid(tables: Mapping[str, Table]) -> str:
    ids = {name: f"n{number}" for number, name in enumerate(tables)}
    lines = ["flowchart TD"]
    for name, table in tables.items():
        lines.append(f'    {ids[name]}["{_label(name)}: {_label(table["use"])}"]')
        for port, feeder in table.get("inputs", {}).items():
            lines.append(f'    {ids[feeder]} -->|"{_label(port)}"| {ids[name]}')
        for key in (key for key in BRANCH_KEYS if str(table.get(key)) in ids):
            lines.append(f"    {ids[table[key]]} -.->|{key}| {ids[name]}")
    return "\n".join(lines)


def _pairs(table: Table) -> list[str]:
    return [f"{_key(key)} = {toml_value(value)}" for key, value in table.items()]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)


def _label(text: str) -> str:
    """Mermaid's entity codes keep a name from being read as syntax or as HTML."""
    return re.sub(r"[^\w .-]", lambda match: f"#{ord(match[0])};", text)
