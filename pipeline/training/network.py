"""The finishing network, a small U-Net, and its export to ONNX."""

import warnings
from io import BytesIO

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...stages.learned.features import COLOUR_OF_PLANE, CONDITIONS, FRAME_PLANES, PLANES
from ...stages.learned.runtime import with_checksum

WIDTHS = 32, 48, 80
"""The channels at a half, a quarter and an eighth of the picture's size."""
_MIN_POWER = 1e-3  # in squared units of the contrast
_LEAK = 0.2  # without it, Muon drives whole layers below zero, where they learn no more


class Convolution(nn.Module):
    """A convolution whose weights are a matrix, which is what the optimiser Muon takes."""

    def __init__(
        self, inputs: int, outputs: int, size: int, stride: int = 1, gain: float = 1
    ) -> None:
        super().__init__()
        self.size, self.stride = size, stride
        columns = size * size * inputs
        self.weight = nn.Parameter(gain * torch.randn(outputs, columns) / columns**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        kernel = self.weight.view(len(self.bias), self.size, self.size, -1).permute(0, 3, 1, 2)
        return functional.conv2d(x, kernel, self.bias, self.stride, (self.size - self.stride) // 2)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = Convolution(width, width, 3, gain=1.4)
        self.second = Convolution(width, width, 3, gain=0.3)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second.forward(functional.leaky_relu_(self.first(x), _LEAK))


class Finisher(nn.Module):
    """Weighs the planes of `Features` pixel by pixel, and adds a correction.

    Two gates can turn that off, in favour of the classical result or of the frame. They saturate,
    so a sharp part is left alone far more exactly than weights could leave it. The sides of the
    input are multiples of 8.
    """

    def __init__(self) -> None:
        super().__init__()
        half, quarter, eighth = WIDTHS
        self.planes = Convolution(PLANES, half, 4, stride=2)
        self.summary = nn.Sequential(
            Convolution(PLANES + CONDITIONS, 2 * quarter, 1, gain=1.4),
            nn.LeakyReLU(_LEAK),
            Convolution(2 * quarter, quarter, 1),
        )
        self.halve = Convolution(half, quarter, 2, 2)
        self.encode_quarter = Residual(quarter)
        self.eighth = nn.Sequential(
            Convolution(quarter, eighth, 2, 2),
            Residual(eighth),
            Residual(eighth),
            Convolution(eighth, quarter, 1),
        )
        self.decode_quarter = Residual(quarter)
        self.context = Convolution(quarter, half, 1)
        self.decode_half = Residual(half)
        self.gates = Convolution(quarter, 2, 1, gain=0)
        self.weights = Convolution(quarter, PLANES, 1, gain=0)
        self.fine_weights = Convolution(half, PLANES, 1, gain=0)
        self.correction = Convolution(half, 3 * 2 * 2, 1, gain=0)
        # A convolution is the quickest way to sum the planes of each colour.
        sums = torch.tensor(COLOUR_OF_PLANE) == torch.arange(3)[:, None]
        self.sums = nn.Buffer(sums[..., None, None].float())
        frames = torch.isin(torch.arange(PLANES), torch.tensor(FRAME_PLANES))
        self.frames = nn.Buffer(frames[:, None, None].float())

    @property
    def heads(self) -> list[Convolution]:
        """The last layers, which start at zero."""
        return [self.gates, self.weights, self.fine_weights, self.correction]

    def forward(self, planes: Tensor, conditions: Tensor) -> Tensor:
        """The change (batch, 3, y, x), in units of the contrast."""
        # The ratios of the planes' local powers tell most about the blur.
        powers = (functional.avg_pool2d(planes * planes, 4) + _MIN_POWER).log() / 2 + 1
        summary = self.summary(torch.cat([powers, functional.avg_pool2d(conditions, 2)], 1))
        half = self.planes(planes)
        quarter = self.encode_quarter(self.halve(half.relu()) + summary)
        quarter = 0.25 * self.decode_quarter(quarter + _doubled(self.eighth(quarter)))
        half = 0.25 * self.decode_half(half + _doubled(self.context(4 * quarter)))
        active, to_frame = _doubled(4 * self.gates(quarter)).chunk(2, 1)
        to_frame = (to_frame - 2).sigmoid()
        active = active.sigmoid() * (1 - to_frame)
        weights = _doubled(self.weights(quarter)) + self.fine_weights(half)
        weights = active * weights + to_frame * self.frames
        mixed = functional.conv2d(planes * _doubled(weights), self.sums)
        return mixed + functional.pixel_shuffle(active * self.correction(half), 2)


def _doubled(x: Tensor) -> Tensor:
    return functional.interpolate(x, scale_factor=2, mode="bilinear")


def to_onnx(network: Finisher) -> bytes:
    """The network as a file for ONNX Runtime, which takes windows of any size."""
    example = torch.zeros(1, PLANES, 16, 16), torch.zeros(1, CONDITIONS, 8, 8)
    names, file = ["planes", "conditions", "change"], BytesIO()
    # The exporter that traces is deprecated, but its successor needs further packages.
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network,
            example,
            file,  # type: ignore[arg-type]
            input_names=names[:2],
            output_names=names[2:],
            dynamic_axes={name: {2: f"{name}_y", 3: f"{name}_x"} for name in names},
            opset_version=17,
            dynamo=False,
        )
    return with_checksum(file.getvalue())
