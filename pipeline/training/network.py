"""The finishing network, a small U-Net, and its export to ONNX."""

import warnings
from io import BytesIO

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...stages.learned.features import COLOUR_OF_PLANE, CONDITIONS, PLANES
from ...stages.learned.runtime import with_checksum

WIDTHS = 32, 48, 80
"""The channels at a half, a quarter and an eighth of the picture's size."""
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

    Untrained, it changes nothing. The sides of its input are multiples of 8.
    """

    def __init__(self) -> None:
        super().__init__()
        half, quarter, eighth = WIDTHS
        self.planes = Convolution(PLANES, half, 4, stride=2)
        self.conditions = Convolution(CONDITIONS, half, 1)
        self.encode_half = Residual(half)
        self.encode_quarter = nn.Sequential(Convolution(half, quarter, 2, 2), Residual(quarter))
        self.eighth = nn.Sequential(
            Convolution(quarter, eighth, 2, 2),
            Residual(eighth),
            Residual(eighth),
            Convolution(eighth, quarter, 1),
        )
        self.decode_quarter = nn.Sequential(Residual(quarter), Convolution(quarter, half, 1))
        self.decode_half = Residual(half)
        self.weights = Convolution(half, PLANES, 1, gain=0)
        self.correction = Convolution(half, 3 * 2 * 2, 1, gain=0)
        # A convolution is the quickest way to sum the planes of each colour.
        sums = torch.tensor(COLOUR_OF_PLANE) == torch.arange(3)[:, None]
        self.sums = nn.Buffer(sums[..., None, None].float())

    def forward(self, planes: Tensor, conditions: Tensor) -> Tensor:
        """The change (batch, 3, y, x), in units of the contrast."""
        half = self.encode_half(self.planes(planes) + self.conditions(conditions))
        quarter = self.encode_quarter(half)
        quarter = self.decode_quarter(quarter + _doubled(self.eighth(quarter)))
        half = 0.25 * self.decode_half(half + _doubled(quarter))
        mixed = functional.conv2d(planes * _doubled(self.weights(half)), self.sums)
        return mixed + functional.pixel_shuffle(self.correction(half), 2)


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
