"""A pack: the numbers of eight neighbouring lanes in a vector register, for use in kernels.

numba vectorises only the innermost loop, which sends every partial sum through memory. A kernel
that is written in packs keeps them in registers. LLVM maps a pack to whatever the processor has.
`prefetch` is here too, as the only other instruction that numba does not offer.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _PackType(types.Type):
    pass


_PACK = _PackType("vemx.Pack")


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    array, index = context.make_array(kind)(context, builder, array), list(index)
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, array, index), _VECTOR.as_pointer()
    )


@intrinsic
def zero(_: Any) -> Any:
    """A pack of zeros."""
    return _PACK(), lambda *_: ir.Constant(_VECTOR, [0.0] * WIDTH)


@intrinsic
def load(_: Any, array: Any, i: Any, j: Any, lane: Any) -> Any:
    """``array[i, j, lane : lane + WIDTH]``, which must exist and be contiguous."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1:]), align=8)

    return _PACK(array, types.intp, types.intp, types.intp), generate


@intrinsic
def store(_: Any, pack: Any, array: Any, i: Any, j: Any, lane: Any) -> Any:
    """Write a pack to where `load` would read it."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[0], _address(context, builder, array, args[1], args[2:]), align=8)

    return types.void(_PACK, array, types.intp, types.intp, types.intp), generate


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """The pack a b + c."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return _PACK(_PACK, _PACK, _PACK), generate


@intrinsic
def prefetch(_: Any, array: Any, i: Any) -> Any:
    """Ask the processor to fetch ``array[i]`` for writing, without waiting. Any i is safe."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        address, word = _address(context, builder, array, args[0], args[1:]), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(call, [address, word(1), word(3), word(1)])

    return types.void(array, types.intp), generate
