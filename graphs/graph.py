"""A checked graph: every stage exists, every parameter is valid and every port fits."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from inspect import signature
from typing import Any

from ..stages.errors import InputError
from ..stages.model import Footprint, Parameters, Psfs
from ..stages.model.ports import FRAMES, IMAGE, PSFS, Port
from ..stages.model.recording import Recording
from ..stages.model.registry import Stage, catalogue, find, suggest
from .aliases import Table
from .definition import Definition, GraphSource, override, read_definition, without_parameter
from .settings import PSF_SIZE, build_settings, parts, resolved

RESULT = "image"
BRANCH_KEYS = "when", "unless", "otherwise"


@dataclass(frozen=True)
class Node:
    """One table of a graph."""

    name: str
    stage: Stage
    inputs: dict[str, str]
    """The table that feeds each port."""
    settings: Parameters
    branch: dict[str, str]
    """The tables named by `when`, `unless` and `otherwise`, which decide whether this one runs."""

    @property
    def needs(self) -> list[str]:
        return list(dict.fromkeys([*self.inputs.values(), *self.branch.values()]))

    def as_table(self) -> Table:
        wiring = {"inputs": self.inputs} if self.inputs else {}
        return {"use": self.stage.name, **wiring, **self.branch, **resolved(self.settings)}


@dataclass(frozen=True)
class Graph:
    """The tables that the result depends on, each after those that feed it."""

    definition: Definition
    nodes: tuple[Node, ...]

    @property
    def result(self) -> Node:
        return self.nodes[-1]

    @property
    def unused(self) -> list[str]:
        """Tables that the user wrote or set, and that the result does not depend on."""
        return sorted(self.definition.own - {node.name for node in self.nodes})

    @property
    def takes_volumes(self) -> bool:
        """Whether every table can work on stacks in 3-D."""
        answers = ((node.stage.volumes, node.settings) for node in self.nodes)
        return all(can(settings) if callable(can) else can for can, settings in answers)

    def with_strength(self, factor: float) -> "Graph":
        """The same graph with the final pass's `strength` multiplied by `factor`."""
        strength = getattr(self.result.settings, "strength", 1)
        if factor != 1 and factor * strength > 2:
            raise InputError(
                f"--strength {factor:g} multiplies the graph's own strength of {strength:g}, but "
                "the product must be at most 2."
            )
        return self if factor == 1 else self._with_option("strength", factor * strength)

    @property
    def learned(self) -> bool | str:
        """The final pass's setting for the network: true, false or `auto`."""
        return getattr(self.result.settings, "learned", False)

    def with_learned(self, learned: bool) -> "Graph":
        """The same graph with the network always or never used."""
        return self if learned == self.learned else self._with_option("learned", learned)

    def _with_option(self, name: str, value: float) -> "Graph":
        """Set the parameter of the final pass that the flag of the same name stands for."""
        stage, values = self.result.stage, resolved(self.result.settings)
        if name not in values:
            raise InputError(
                f'--{name} needs a final pass that offers it, such as "deconvolve", but '
                f'{self.definition.name} ends in "{stage.name}".'
            )
        settings = build_settings(stage, values | {name: value}, None)
        return replace(self, nodes=(*self.nodes[:-1], replace(self.result, settings=settings)))

    def as_tables(self) -> dict[str, Table]:
        """The graph as a file would write it, with every default filled in."""
        return {node.name: node.as_table() for node in self.nodes}

    def footprint(self, psf: Psfs, channels: int, recording: Recording | None = None) -> Footprint:
        """The final pass's halo and memory, which may depend on the `recording`."""
        function = self.result.stage.footprint
        assert function
        asked = {"recording": recording} if "recording" in signature(function).parameters else {}
        return function(psf, channels, self.result.settings, **asked)

    def check_fits(self, frames: int, psf_given: bool) -> None:
        """Refuse a graph that cannot work on this many frames, or with or without given PSFs."""
        reads_psf = False
        for node in self.nodes:
            for part in parts(node.stage, node.settings):
                with _errors_name(self.definition, node.name):
                    _check_part(part, frames, psf_given)
                reads_psf |= part.needs_psf
        if psf_given and not reads_psf:
            raise InputError(
                f"{self.definition.name} estimates the blur and would ignore the given PSF. "
                "Leave out either --psf or --graph."
            )


def default_graph(frames: int, psf_given: bool) -> str:
    if psf_given:
        return "known-psf"
    return "single-frame" if frames == 1 else "multi-frame"


def load_graph(
    graph: GraphSource, overrides: Mapping[str, Any] | None = None, psf_size: int | None = None
) -> Graph:
    """Read and check a built-in graph or a file. No pixel is read and no code in it is run."""
    definition = read_definition(graph)
    if psf_size is not None:
        definition = without_parameter(definition, PSF_SIZE)
    definition = override(definition, overrides or {})
    used = _used_tables(definition)
    nodes = {}
    for name in [*used, *sorted(definition.own.difference(used))]:
        with _errors_name(definition, name):
            nodes[name] = _node(name, definition, psf_size)
    for name in used:
        with _errors_name(definition, name):
            _check_place(nodes[name])
            _check_wiring(nodes[name], definition)
            _check_branch(nodes[name], definition)
    return Graph(definition, tuple(nodes[name] for name in _ordered(used, nodes, definition)))


@contextmanager
def _errors_name(definition: Definition, table: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{definition.origins[table]}, [{table}]: {error}") from error


def _used_tables(definition: Definition) -> list[str]:
    if RESULT not in definition.tables:
        found = ", ".join(definition.tables) or "none"
        raise InputError(
            f"{definition.name}: has no table [{RESULT}], which gives the result. "
            f"Its tables: {found}."
        )
    used = [RESULT]
    for name in used:
        with _errors_name(definition, name):
            table = definition.tables[name]
            feeders = dict.fromkeys([*_wiring(table).values(), *_branch(table).values()])
        used += [feeder for feeder in feeders if feeder in definition.tables and feeder not in used]
    return used


def _wiring(table: Table) -> dict[str, str]:
    wiring = table.get("inputs", {})
    if not isinstance(wiring, dict) or not all(isinstance(v, str) for v in wiring.values()):
        raise InputError('"inputs" must name tables, as in inputs = { frames = "aligned" }.')
    return {port: feeder for port, feeder in wiring.items() if feeder}


def _branch(table: Table) -> dict[str, str]:
    """A table's `BRANCH_KEYS`, except any that another package's stage has as parameters."""
    stages = (stage for stage in catalogue("stage") if stage.name == table.get("use"))
    own = {name for stage in stages for name in stage.parameters.model_fields}
    return {key: str(table[key]) for key in BRANCH_KEYS if key in table and key not in own}


def _node(name: str, definition: Definition, psf_size: int | None) -> Node:
    table = definition.tables[name]
    if not isinstance(table.get("use"), str):
        complete = [other for other, found in definition.tables.items() if "use" in found]
        hint = f"\nOr was another table meant? {suggest(name, complete)}" if complete else ""
        raise InputError(f'the table must name its stage, as in use = "load".{hint}')
    stage = find(table["use"])
    branch = _branch(table)
    given = {key: value for key, value in table.items() if key not in ("use", "inputs", *branch)}
    for key in given:
        if key.lower() in ("input", "inputs") and key not in stage.parameters.model_fields:
            raise InputError(f'there is no parameter "{key}". Did you mean "inputs"?')
    return Node(
        name,
        stage,
        _wiring(table),
        build_settings(stage, given, psf_size),
        {key: to for key, to in branch.items() if to},
    )


def _check_place(node: Node) -> None:
    stage = node.stage
    if node.name != RESULT:
        if stage.output == IMAGE:
            raise InputError(f'"{stage.name}" is a final pass, which only [{RESULT}] can use.')
    elif not _is_final_pass(stage):
        passes = ", ".join(found.name for found in catalogue("stage") if _is_final_pass(found))
        raise InputError(f'"{stage.name}" is not a final pass. Final passes: {passes}.')


def _is_final_pass(stage: Stage) -> bool:
    ports = {"frames": FRAMES, "psf": PSFS}
    return stage.footprint is not None and stage.output == IMAGE and stage.inputs == ports


def _check_wiring(node: Node, definition: Definition) -> None:
    ports = node.stage.inputs
    for port, feeder in node.inputs.items():
        if port not in ports:
            raise InputError(f'"{node.stage.name}" has no input "{port}". {suggest(port, ports)}')
        if feeder not in definition.tables:
            hint = suggest(feeder, definition.tables)
            raise InputError(f'input "{port}" names "{feeder}", which is no table. {hint}')
        gives = find(definition.tables[feeder]["use"]).output
        if gives != ports[port]:
            raise InputError(
                f'input "{port}" needs {ports[port].name}, but "{feeder}" gives '
                f"{gives.name if gives else 'nothing'}.\n"
                + _feeders_for(ports[port], node, definition)
            )
    for port in ports:
        if port not in node.inputs and port not in node.stage.optional_inputs:
            raise InputError(
                f'input "{port}" is missing.\n{_feeders_for(ports[port], node, definition)}'
            )


def _check_branch(node: Node, definition: Definition) -> None:
    for key, table in node.branch.items():
        if node.name == RESULT:
            raise InputError(f'the result is always made, so it takes no "{key}".')
        if table not in definition.tables:
            hint = suggest(table, definition.tables)
            raise InputError(f'"{key}" names "{table}", which is no table. {hint}')
        if key == "otherwise" and find(definition.tables[table]["use"]).output != node.stage.output:
            raise InputError(f'"otherwise" must give what this table does, and "{table}" does not.')


def _feeders_for(port: Port, node: Node, definition: Definition) -> str:
    stages = [stage.name for stage in catalogue("stage") if stage.output == port]
    tables = definition.tables
    if names := [n for n in tables if tables[n].get("use") in stages and n != node.name]:
        return f"Tables that give {port.name} here: {', '.join(names)}."
    return f"No table here gives {port.name}. Stages that do: {', '.join(stages)}."


def _ordered(used: list[str], nodes: Mapping[str, Node], definition: Definition) -> list[str]:
    feeders = {name: nodes[name].needs for name in definition.tables if name in used}
    try:
        return list(TopologicalSorter(feeders).static_order())
    except CycleError as error:
        cycle = error.args[1]
        with _errors_name(definition, cycle[0]):
            raise InputError(f"the tables feed each other: {' → '.join(cycle)}.") from error


def _check_part(part: Stage, frames: int, psf_given: bool) -> None:
    subject = f'the {part.role} "{part.name}"'
    if frames < part.min_frames:
        raise InputError(f"{subject} needs at least {part.min_frames} frames, not {frames}.")
    if part.max_frames is not None and frames > part.max_frames:
        limit = "one frame" if part.max_frames == 1 else f"at most {part.max_frames} frames"
        raise InputError(f"{subject} takes {limit}, not {frames}.")
    if part.needs_psf and not psf_given:
        raise InputError(f"{subject} needs a PSF. Give one with --psf.")
