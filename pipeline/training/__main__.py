"""The command that trains the finishing network. Its defaults made the weights in the package."""

import json
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from rich.progress import Progress
from rich.table import Table
from threadpoolctl import threadpool_limits

from ...stages.errors import InputError
from .store import pictures_in, stored_pairs

if TYPE_CHECKING:
    from .trainer import Score

_SAVE_EVERY, _VALIDATIONS = 250, 5


def main(arguments: Sequence[str] | None = None) -> None:
    """Train as the arguments say, or go on where the same command stopped."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if not (find_spec("torch") and find_spec("onnx")):
        parser.error('training needs PyTorch and ONNX: pip install "unsmear[train]"')
    try:
        with threadpool_limits(1), Progress() as progress:
            _train(options, progress)
    except (InputError, OSError) as error:
        parser.error(str(error))


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        "python -m unsmear.pipeline.training",
        description="Train the finishing network. The same command resumes a run that was stopped.",
        formatter_class=ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("pictures", type=Path, help="a folder of sharp pictures to train on")
    add("validation", type=Path, help="a folder of other sharp pictures, to measure on")
    add("work", type=Path, help="a folder for the pairs (1.7 MB each), checkpoints and the result")
    add("--seed", type=int, default=0, help="of the pairs, the first weights and the batches")
    add("--pairs", type=_positive, default=3500, help="to train on")
    add("--validation-pairs", type=_positive, default=150, help="to measure on")
    add("--steps", type=_positive, default=10000, help="each on a batch of 8 crops")
    add("--threads", type=_positive, default=1, help="for PyTorch")
    return parser


def _positive(text: str) -> int:
    if int(text) < 1:
        raise ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def _train(options: Namespace, progress: Progress) -> None:
    import torch

    from .network import to_onnx
    from .trainer import Trainer

    torch.set_num_threads(options.threads)
    photos, others = pictures_in(options.pictures), pictures_in(options.validation)
    _claim(options.work, options.seed, [*photos, *others])
    bar = progress.add_task("Pairs", total=options.pairs + options.validation_pairs)
    advance = partial(progress.advance, bar)
    # Validation has a seed of its own, so that all runs are measured on the same pairs.
    validation = stored_pairs(
        others, [0, 1], options.validation_pairs, options.work / "validation", advance
    )
    pairs = stored_pairs(
        photos, [options.seed, 2], options.pairs, options.work / "training", advance
    )

    trainer = Trainer(options.seed, options.steps)
    checkpoint = options.work / f"checkpoint-{options.pairs}-pairs.pt"
    if checkpoint.exists():
        trainer.resume(checkpoint)
    bar = progress.add_task("Steps", total=options.steps, completed=trainer.done)
    while trainer.done < options.steps:
        loss = trainer.step(pairs)
        progress.update(bar, advance=1, description=f"Steps, loss {loss:.1f}")
        if trainer.done % _SAVE_EVERY == 0 or trainer.done == options.steps:
            trainer.save(checkpoint)
        if (options.steps - trainer.done) % -(-options.steps // _VALIDATIONS) == 0:
            progress.print(_table(trainer.done, trainer.validate(validation)))
    result = options.work / "finisher.onnx"
    result.write_bytes(to_onnx(trainer.network))
    progress.print(f"The weights are in {result}", markup=False)


def _claim(work: Path, seed: int, pictures: Sequence[Path]) -> None:
    """Refuse a folder whose pairs were made from another seed or other pictures."""
    work.mkdir(parents=True, exist_ok=True)
    note = work / "recipe.json"
    recipe = json.dumps({"seed": seed, "pictures": [path.name for path in pictures]})
    if not note.exists():
        note.write_text(recipe)
    elif note.read_text() != recipe:
        raise InputError(
            f"{work} holds a run with another seed or other pictures. Give a new folder."
        )


def _table(step: int, scores: Sequence["Score"]) -> Table:
    columns = "Situation", "Pairs", "Frame", "Classical", "Learned", "Harmed"
    table = Table(*columns, title=f"PSNR on the validation pairs after {step} steps", box=None)
    for score in scores:
        figures = (f"{psnr:.2f}" for psnr in (score.frame, score.classical, score.learned))
        table.add_row(score.situation, str(score.pairs), *figures, str(score.harmed))
    return table


if __name__ == "__main__":
    main()
