"""Numba types for a few numbers that lie side by side in vector registers, on any processor.

Numba does not vectorise a loop that updates one array at several strides, as a fast transform
does. With these types the loop is written for one signal, and runs on eight in single precision
or four in double. The lanes hold float32, complex64 or complex128, as the array that they were
loaded from does. Those arrays are flat and contiguous, and no index is checked.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import intp, none, types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES, DOUBLE_LANES = 8, 4
_FUSED = ("contract",)
_PAIRS = ir.VectorType(ir.DoubleType(), LANES)  # a complex64 is moved as one 64-bit value


class _Lanes(types.Type):
    def __init__(self, number: Any, vector: Any) -> None:
        super().__init__(f"Lanes({number})")
        self.number, self.array, self.vector = number, number[::1], vector


_REAL = _Lanes(types.float32, ir.VectorType(ir.FloatType(), LANES))
_SINGLE = _Lanes(types.complex64, ir.VectorType(ir.FloatType(), 2 * LANES))
_DOUBLE = _Lanes(types.complex128, ir.VectorType(ir.DoubleType(), 2 * DOUBLE_LANES))
_ALL = _REAL, _SINGLE, _DOUBLE
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _operation(
    signature_of: Callable[[Any], Any], *kinds: _Lanes, symbol: Any = None
) -> Callable[[Any], Callable[..., Any]]:
    """Let compiled loops call a function, or the operator `symbol`, with these kinds of lanes.

    The function writes LLVM code. It gets a builder first, and for an array a vector's address.
    """

    def define(build: Any) -> Any:
        for kind in kinds:
            _register(symbol or build, build, signature_of(kind), kind.vector)
        return build

    return define


def _register(name: Any, build: Any, signature: Any, vector: Any) -> None:
    def typer(a: Any, b: Any = None, c: Any = None, d: Any = None, e: Any = None) -> Any:
        given = zip((a, b, c, d, e), signature.args, strict=False)
        return signature if all(own in (found, intp) for found, own in given) else None

    def lower(context: Any, code: Any, _: Any, values: Any) -> Any:
        if isinstance(signature.args[0], types.Array):
            first = context.make_array(signature.args[0])(context, code, values[0]).data
            values = code.bitcast(code.gep(first, [values[1]]), vector.as_pointer()), *values[2:]
        return build(code, *values)

    type_callable(name)(lambda _: typer)
    lower_builtin(name, *signature.args)(lower)


@_operation(lambda lanes: lanes(lanes.array, intp), *_ALL)
def load(code: Any, address: Any) -> Any:
    """`load(array, at)` is `array[at : at + LANES]`."""
    return code.load(address, align=4)


@_operation(lambda lanes: none(lanes.array, intp, lanes), *_ALL)
def store(code: Any, address: Any, value: Any) -> None:
    """`store(array, at, value)` is the reverse of `load`."""
    code.store(value, address, align=4)


@_operation(lambda lanes: lanes(lanes.array, intp, intp, intp), _SINGLE)
def gather(code: Any, address: Any, stride: Any, count: Any) -> Any:
    """`gather(array, at, stride, count)` is `array[at::stride][:count]`, and repeats the last."""
    pairs = _PAIRS(None)
    for lane, place in enumerate(_places(code, address, stride, count)):
        pairs = code.insert_element(pairs, code.load(place, align=4), count.type(lane))
    return code.bitcast(pairs, _SINGLE.vector)


@_operation(lambda lanes: none(lanes.array, intp, intp, intp, lanes), _SINGLE)
def scatter(code: Any, address: Any, stride: Any, count: Any, value: Any) -> None:
    """`scatter(array, at, stride, count, value)` is the reverse of `gather`."""
    pairs = code.bitcast(value, _PAIRS)
    for lane, place in enumerate(_places(code, address, stride, count)):
        code.store(code.extract_element(pairs, count.type(lane)), place, align=4)


@_operation(lambda lanes: lanes(lanes), _SINGLE, _DOUBLE)
def conjugate(code: Any, value: Any) -> Any:
    return _multiply(code, value, value.type([1, -1] * (value.type.count // 2)))


@_operation(lambda lanes: lanes(lanes), _SINGLE)
def over_i(code: Any, value: Any) -> Any:
    """`value / i`, a quarter turn."""
    return conjugate(code, _shuffled(code, value, lambda at: at ^ 1))


@_operation(lambda lanes: lanes(lanes, lanes), _DOUBLE)
def over_real(code: Any, value: Any, divisor: Any) -> Any:
    """`value / divisor.real`."""
    return code.fdiv(value, _shuffled(code, divisor, lambda at: at & ~1))


@_operation(lambda lanes: lanes(lanes, lanes), *_ALL, symbol=operator.add)
def _add(code: Any, first: Any, second: Any) -> Any:
    return code.fadd(first, second, flags=_FUSED)


@_operation(lambda lanes: lanes(lanes, lanes), *_ALL, symbol=operator.sub)
def _subtract(code: Any, first: Any, second: Any) -> Any:
    return code.fsub(first, second, flags=_FUSED)


@_operation(lambda lanes: lanes(lanes, lanes), _REAL, symbol=operator.truediv)
def _divide(code: Any, first: Any, second: Any) -> Any:
    return code.fdiv(first, second)


@_operation(lambda lanes: lanes(lanes, lanes), _REAL, symbol=operator.mul)
def _multiply(code: Any, first: Any, second: Any) -> Any:
    return code.fmul(first, second, flags=_FUSED)


@_operation(lambda lanes: lanes(lanes, lanes), _DOUBLE, symbol=operator.mul)
def _multiply_complex(code: Any, value: Any, factor: Any) -> Any:
    real = _shuffled(code, factor, lambda at: at & ~1)
    return _product(code, value, real, _shuffled(code, factor, lambda at: at | 1))


@_operation(lambda lanes: lanes(lanes, lanes.number), _SINGLE, symbol=operator.mul)
def _multiply_all(code: Any, value: Any, factor: Any) -> Any:
    parts = (_repeated(code, code.extract_value(factor, part), value.type) for part in range(2))
    return _product(code, value, *parts)


@_operation(lambda lanes: lanes(lanes, types.float32), _REAL, _SINGLE, symbol=operator.mul)
def _scale(code: Any, value: Any, factor: Any) -> Any:
    return _multiply(code, value, _repeated(code, factor, value.type))


def _product(code: Any, value: Any, real: Any, imaginary: Any) -> Any:
    swapped = _shuffled(code, value, lambda at: at ^ 1)
    across = _multiply(code, swapped, conjugate(code, imaginary))
    return _subtract(code, _multiply(code, value, real), across)


def _repeated(code: Any, number: Any, vector: Any) -> Any:
    first = code.insert_element(vector(None), number, ir.IntType(32)(0))
    return _shuffled(code, first, lambda _: 0)


def _shuffled(code: Any, value: Any, source: Callable[[int], int]) -> Any:
    """Each float from the place that `source` gives. Real parts have the even places."""
    order = list(map(source, range(value.type.count)))
    return code.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(order))(order))


def _places(code: Any, address: Any, stride: Any, count: Any) -> Iterator[Any]:
    first, last = code.bitcast(address, _PAIRS.element.as_pointer()), code.sub(count, count.type(1))
    for lane in map(count.type, range(LANES)):
        index = code.select(code.icmp_signed("<", lane, last), lane, last)
        yield code.gep(first, [code.mul(index, stride)])
