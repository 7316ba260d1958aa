"""Graphs and stages as text."""

from collections import defaultdict

from ...graphs import reference
from ...graphs.definition import MAX_BYTES, builtin_graphs, locate, read_definition
from ...graphs.graph import load_graph
from ...graphs.text import read_text
from ...graphs.writing import as_toml
from ...stages.errors import InputError
from ...stages.model.registry import Stage, catalogue, find, suggest
from .terminal import columns


def graph_list() -> str:
    return columns((name, read_definition(name).description) for name in builtin_graphs())


def graph_text(name: str, resolved: bool) -> str:
    graph = load_graph(name)
    if resolved:
        return as_toml(graph.definition.description, graph.as_tables())
    return read_text(locate(name), MAX_BYTES).rstrip()


def stage_list() -> str:
    return "\n\n".join(
        f"{reference.heading_of(role)}\n{columns(((s.name, s.summary) for s in stages), '  ')}"
        for role, stages in reference.by_role(catalogue()).items()
    )


def stage_text(name: str) -> str:
    """All that bear this name, as a u-step and a prior may, or else those of a built-in table."""
    if found := [stage for stage in catalogue() if stage.name == name]:
        return "\n\n\n".join(map(_described, found))
    graphs = {graph: read_definition(graph).tables for graph in builtin_graphs()}
    users = defaultdict(list)
    for graph, tables in graphs.items():
        if name in tables:
            users[tables[name]["use"]].append(graph)
    if users:
        return "\n\n\n".join(
            f"The table [{name}] of {', '.join(names)} uses:\n\n{_described(find(stage))}"
            for stage, names in users.items()
        )
    hint = suggest(name, {stage.name for stage in catalogue()}.union(*graphs.values()))
    raise InputError(f'there is no stage or step "{name}", and no such table. {hint}')


def _described(stage: Stage) -> str:
    rows = reference.parameter_rows(stage)
    parameters = "\n".join(
        f"  {name}: {values}; default: {default}\n      {meaning}"
        for name, values, default, meaning in rows
    )
    blocks = reference.documentation_of(stage), reference.signature_of(stage), parameters
    return "\n\n".join([f"{stage.name} ({stage.role})", *filter(None, blocks)])
