"""The command that trains the network, on a few pairs."""

import numpy as np
import pytest
from PIL import Image
from shaken import scene
from unsmear.pipeline.training.__main__ import main
from unsmear.pipeline.training.store import pictures_in, stored_pairs
from unsmear.stages.errors import InputError
from unsmear.stages.learned.features import CONDITIONS, PLANES
from unsmear.stages.learned.runtime import load_network

torch = pytest.importorskip("torch")
onnx = pytest.importorskip("onnx")

from unsmear.pipeline.training import store  # noqa: E402
from unsmear.pipeline.training.muon import orthogonalised  # noqa: E402
from unsmear.pipeline.training.network import Finisher, to_onnx  # noqa: E402
from unsmear.pipeline.training.trainer import Trainer  # noqa: E402


@pytest.fixture(autouse=True)
def small_crops(monkeypatch):
    monkeypatch.setattr(store, "CROP", 32)
    torch.set_num_threads(1)


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    Image.fromarray((255 * scene(400)).astype(np.uint8)).save(folder / "scene.png")
    return folder


@pytest.fixture(scope="module")
def pairs(photos, tmp_path_factory):
    stem = tmp_path_factory.mktemp("pairs") / "training"
    return stored_pairs(pictures_in(photos), [3], 3, stem, lambda count: None)


def test_the_exported_network_equals_the_trained_one(tmp_path):
    torch.manual_seed(0)
    network = Finisher()
    for head in network.heads:
        torch.nn.init.normal_(head.weight, std=0.3)
    (file := tmp_path / "network.onnx").write_bytes(to_onnx(network))
    planes, conditions = torch.randn(1, PLANES, 40, 72), torch.randn(1, CONDITIONS, 20, 36)
    expected = network(planes, conditions)[0].detach().numpy()
    assert expected.std() > 0.5
    exported = load_network(file)(planes[0].numpy(), conditions[0].numpy())
    np.testing.assert_allclose(exported, expected, atol=1e-4)
    # ONNX Runtime 1.19, the oldest that is declared, reads no later file.
    model = onnx.load(file)
    assert model.ir_version <= 10 and model.opset_import[0].version <= 21


def test_a_few_steps_lower_the_error(pairs, monkeypatch):
    monkeypatch.setattr("unsmear.pipeline.training.trainer._WARM_UP", 3)
    trainer = Trainer(seed=0, steps=25)
    before = trainer.validate(pairs)[-1]
    while trainer.done < trainer.steps:
        trainer.step(pairs)
    assert trainer.validate(pairs)[-1].learned > max(before.learned, before.classical) + 0.05


def test_a_resumed_run_ends_as_an_unbroken_one(pairs, tmp_path):
    whole, resumed = Trainer(seed=1, steps=4), Trainer(seed=1, steps=4)
    for _ in range(4):
        whole.step(pairs)
        if whole.done == 2:
            whole.save(tmp_path / "half.pt")
    resumed.resume(tmp_path / "half.pt")
    while resumed.done < 4:
        resumed.step(pairs)
    assert all(map(torch.equal, whole.network.parameters(), resumed.network.parameters()))
    whole.save(tmp_path / "whole.pt")
    with pytest.raises(InputError, match="--steps 4"):
        Trainer(seed=1, steps=40).resume(tmp_path / "whole.pt")


def test_muon_keeps_the_singular_vectors_and_evens_the_values():
    matrix = torch.randn(30, 12, generator=torch.Generator().manual_seed(0)) * torch.arange(1, 13)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalised(matrix) @ right.T
    assert torch.allclose(values, values.diag().diag(), atol=1e-3)
    assert (values.diag() - 1).abs().max() < 0.35


def test_the_command_writes_weights_and_keeps_runs_apart(photos, tmp_path, capsys):
    words = [
        *map(str, (photos, photos, tmp_path)),
        "--pairs=1",
        "--validation-pairs=1",
        "--steps=2",
    ]
    main(words)
    assert "Classical" in capsys.readouterr().out
    assert load_network(tmp_path / "finisher.onnx").checksum
    with pytest.raises(SystemExit):
        main([*words, "--seed=1"])
    assert "another seed" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main([str(tmp_path / "none"), *words[1:]])
    assert "holds no pictures" in capsys.readouterr().err
