import codecs
import tomllib
from pathlib import Path

import jsonschema
import pytest
import toys
from hypothesis import given
from hypothesis import strategies as st
from unsmear.graphs.definition import builtin_graphs, parse_override
from unsmear.graphs.graph import load_graph
from unsmear.graphs.schema import graph_schema
from unsmear.graphs.writing import as_mermaid, as_toml
from unsmear.stages.errors import InputError

pytestmark = pytest.mark.usefixtures("desk")


def extended(text, overrides=None, psf_size=None):
    Path("mine.toml").write_text(f'extends = "toy.toml"\n{text}')
    return load_graph("mine.toml", overrides, psf_size)


def test_tables_come_after_those_that_feed_them():
    assert list(load_graph("toy.toml").as_tables()) == [
        "frames",
        "patches",
        "rough",
        "psf",
        "image",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[psf]\nuse = "toy-frist"', r'mine.toml, \[psf\]: there is no stage .* "toy-first"\?'),
        ("[patches]\ncuont = 1", r'\[patches\]: .* no parameter "cuont". Did you mean "count"'),
        ("[patches]\ncount = -1", r'\[patches\]: "count" cannot be -1: .* greater than or equal'),
        ("[image]\ngain = nan", r'"gain" cannot be nan'),
        ("[pathces]\ncount = 1", r'(?s)\[pathces\]: .* must name its stage.* "patches"\?'),
        ('[rough]\nstep = { use = "plian" }', r'no toy-step "plian". Did you mean "plain"'),
        ("[rough]\nstep = { wieght = 1 }", r'no parameter "step.wieght". Did you mean "weight"'),
        ('[rough]\nsteps = [{ use = "plain", weight = 0 }]', r'"steps.0.weight" cannot be 0'),
        ("[rough]\nstep = 3", r'"step" must name its toy-step'),
        ('[psf]\ninputs = { pfs = "rough" }', r'no input "pfs". Did you mean "psf"'),
        ('[psf]\ninput = { psf = "rough" }', r'Did you mean "inputs"'),
        ('[psf]\ninputs = { psf = "ruogh" }', r'"ruogh", which is no table. Did you mean "rough"'),
        ('[psf]\ninputs = "rough"', r'"inputs" must name tables'),
        ('[image]\ninputs = { psf = "" }', r'input "psf" is missing.\n.* here: rough, psf'),
        (
            '[image]\ninputs = { psf = "frames" }',
            r'\[image\]: input "psf" needs PSFs, but "frames" gives frames.\n.* here: rough, psf',
        ),
        ('[rough]\ninputs = { start = "psf" }', r"feed each other: .*(psf → rough|rough → psf)"),
        ('[image]\nuse = "toy-first"', r'"toy-first" is not a final pass. .*deconvolve'),
        ("descripton = 'x'", r'outside any table. Did you mean "description"'),
        ("[psf", r"mine.toml: is not valid TOML: .*"),
        ("[psf]\nuse = “load”", r"curly quotes"),
        ("x = " + "[" * 5000, "limit of 16 levels"),
        ("[" + "a." * 20 + "a]", "limit of 16 levels"),
        ("a." * 100_000 + "a = 1", "limit of 16 levels"),
        ("#" * 1_000_001, "limit of 1 MB"),
        ("".join(f"[t{n}]\n" for n in range(300)), "limit of 256"),
    ],
    ids=lambda value: value[:30],
)
def test_a_faulty_graph_is_refused_with_place_and_remedy(text, message):
    with pytest.raises(InputError, match=message):
        extended(text)


def test_a_missing_or_circular_parent_is_named():
    with pytest.raises(InputError, match=r'no graph "knwon-psf". Did you mean "known-psf"'):
        load_graph("knwon-psf")
    Path("a.toml").write_text('extends = "b.toml"')
    with pytest.raises(InputError, match=r"a.toml, extends: b.toml: cannot be read"):
        load_graph("a.toml")
    Path("b.toml").write_text('extends = "a.toml"')
    with pytest.raises(InputError, match="extends itself"):
        load_graph("a.toml")


def test_a_parent_is_found_beside_its_child():
    Path("recipes").mkdir()
    Path("recipes/child.toml").write_text('extends = "../toy.toml"\npatches.count = 5')
    graph = load_graph("recipes/child.toml")
    assert graph.as_tables()["patches"]["count"] == 5
    assert graph.definition.description == "Blur once more"


def test_a_new_stage_starts_afresh_and_orphans_are_dropped():
    Path("toy.toml").write_text(toys.GRAPH.replace('"toy-boxes"', '"toy-boxes"\npsf_size = 5'))
    tables = extended('[rough]\nuse = "given-psf"').as_tables()
    assert tables["rough"] == {"use": "given-psf"}
    assert "patches" not in tables


def test_a_new_stage_keeps_the_wires_that_fit_it():
    tables = extended('[image]\nuse = "deconvolve"').as_tables()
    assert tables["image"]["inputs"] == {"frames": "frames", "psf": "psf"}


def test_a_table_without_effect_is_reported():
    assert extended('[spare]\nuse = "load"').unused == ["spare"]
    assert extended('[rough]\nuse = "given-psf"').unused == []
    assert extended('[rough]\nuse = "given-psf"', {"patches.count": 1}).unused == ["patches"]


@pytest.mark.parametrize(
    ("assignment", "name", "expected"),
    [
        ("rough.psf_size = 7", "psf_size", 7),
        ("toy-boxes.psf_size=7", "psf_size", 7),
        ("rough.step.weight=1e-3", "step", {"use": "plain", "weight": 0.001}),
        ("rough.step.psf_size=5", "step", {"use": "plain", "weight": 2, "psf_size": 5}),
        ("rough.step=pairwise", "step", {"use": "pairwise", "weight": 1}),
        ("rough.step.use=pairwise", "step", {"use": "pairwise", "weight": 1}),
        ('rough.steps=[{use="pairwise"}]', "steps", [{"use": "pairwise", "weight": 1}]),
        ("rough.steps.1.weight=3", "steps", [{"use": "plain", "weight": w} for w in (1, 3)]),
    ],
)
def test_set_reaches_parameters_and_steps(assignment, name, expected):
    assert extended("", dict([parse_override(assignment)])).as_tables()["rough"][name] == expected


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("rough.psf_size", "TABLE.PARAMETER=VALUE"),
        ("psf_size=3", "TABLE.PARAMETER=VALUE"),
        ("ruogh.psf_size=3", 'no table "ruogh". Did you mean "rough"'),
        ("rough.psf_size=big", r"with --set, \[rough\]: \"psf_size\" cannot be 'big'"),
        ("rough.steps.2.weight=3", "a list of 2 has no entry 2"),
    ],
)
def test_a_faulty_override_is_refused(assignment, message):
    with pytest.raises(InputError, match=message):
        extended("", dict([parse_override(assignment)]))


def test_psf_size_reaches_every_parameter_of_that_name_and_yields_only_to_set():
    rough = extended("rough.psf_size = 5", {"rough.steps.0.psf_size": 11}, 9).as_tables()["rough"]
    sizes = [rough["psf_size"], rough["step"]["psf_size"], *(s["psf_size"] for s in rough["steps"])]
    assert sizes == [9, 9, 11, 9]


def test_impossible_combinations_are_refused():
    graph = extended('rough.steps = ["plain", "pairwise"]')
    graph.check_fits(frames=2, psf_given=False)
    with pytest.raises(InputError, match=r'\[rough\]: .*"pairwise" needs at least 2 frames, not 1'):
        graph.check_fits(frames=1, psf_given=False)
    with pytest.raises(InputError, match="at most 3 frames, not 4"):
        graph.check_fits(frames=4, psf_given=False)
    with pytest.raises(InputError, match="would ignore the given PSF"):
        graph.check_fits(frames=2, psf_given=True)
    with pytest.raises(InputError, match="needs a PSF"):
        load_graph("known-psf").check_fits(frames=1, psf_given=False)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
    ],
)
def test_encodings_and_line_ends_do_not_matter(save):
    Path("saved.toml").write_bytes(save(toys.GRAPH.replace("Blur once more", "Šroubek’s")))
    graph = load_graph("saved.toml")
    assert graph.as_tables() == load_graph("toy.toml").as_tables()
    assert graph.definition.description == "Šroubek’s"


def test_a_legacy_code_page_is_named_with_its_line():
    Path("old.toml").write_bytes("\n# café\n".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2: is not UTF-8 text. Save the file as UTF-8"):
        load_graph("old.toml")


WORDS = st.sampled_from(
    [
        *("use", "inputs", "frames", "patches", "rough", "psf", "image", "start", "0", "1"),
        *("step", "steps", "weight", "count", "psf_size", "plain", "pairwise"),
        *("load", "given-psf", "toy-boxes", "toy-first", "toy-either", "toy-smooth"),
    ]
)
VALUES = st.recursive(
    WORDS | st.integers(-2, 9) | st.floats() | st.booleans() | st.just(""),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=4,
)
TABLES = st.sampled_from(["frames", "patches", "rough", "psf", "image"])
KEYS = st.builds(lambda table, rest: ".".join([table, *rest]), TABLES, st.lists(WORDS, max_size=3))
WIRES = st.sampled_from(["rough.inputs.start", "psf.inputs.fallback", "image.inputs.psf"])


def test_any_change_gives_a_sound_graph_or_a_message():
    @given(st.dictionaries(KEYS, VALUES, max_size=2), st.dictionaries(WIRES, TABLES, max_size=2))
    def check(changes, wires):
        try:
            graph = load_graph("toy.toml", changes | wires)
        except InputError as error:
            assert "toy.toml" in str(error) or "--set" in str(error)
            return
        gives = {}
        for node in graph.nodes:
            assert all(gives[table] == node.stage.inputs[p] for p, table in node.inputs.items())
            gives[node.name] = node.stage.output
        assert graph.result.name == "image"

    check()


@pytest.mark.parametrize("name", [*builtin_graphs(), "toy.toml"])
def test_a_printed_graph_is_the_same_graph_and_meets_the_schema(name, schema):
    graph = load_graph(name)
    assert graph.definition.description
    assert not graph.unused
    Path("printed.toml").write_text(as_toml('A "b"\n', graph.as_tables()), encoding="utf-8")
    assert load_graph("printed.toml").as_tables() == graph.as_tables()
    for file in (builtin_graphs().get(name, Path(name)), Path("printed.toml")):
        schema.validate(tomllib.loads(file.read_text(encoding="utf-8")))


@pytest.fixture(scope="module")
def schema():
    document = graph_schema()
    jsonschema.Draft7Validator.check_schema(document)
    return jsonschema.Draft7Validator(document)


@pytest.mark.parametrize(
    "table",
    [
        {"use": "toy-bxoes"},
        {"use": "toy-boxes", "psf_size": 1},
        {"use": "toy-boxes", "size": 5},
        {"use": "toy-boxes", "inputs": {"frames": "frames"}},
        {"use": "toy-boxes", "step": {"use": "plain", "weight": 0}},
        {"use": "toy-boxes", "steps": [{"use": "load"}]},
    ],
)
def test_the_schema_catches_mistakes(table, schema):
    assert not schema.is_valid({"rough": table})


def test_mermaid_has_every_wire_and_keeps_names_as_text():
    name = 'a"]; <b>'
    tables = {name: {"use": "load"}, "image": {"use": "x", "inputs": {"frames": name}}}
    assert as_mermaid(tables).splitlines() == [
        "flowchart TD",
        '    n0["a#34;#93;#59; #60;b#62;: load"]',
        '    n1["image: x"]',
        '    n0 -->|"frames"| n1',
    ]
