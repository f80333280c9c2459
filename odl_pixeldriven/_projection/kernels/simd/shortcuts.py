"""Operations on vectors for which some CPUs have a short cut."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .vector import I32, Lanes, call, generic_call, join, lanes_for, split, widen

#: Modes of AVX-512's ``vrange``: which of two sizes it takes, and whether with the first's sign.
SMALLER_SIGNED, SMALLER_UNSIGNED, LARGER_UNSIGNED = 0b0010, 0b1010, 0b1011


def _pinned(builder: Any, kind: Lanes, constant: Any) -> Any:
    if kind.path == "portable" or kind.count < kind.native:
        return constant
    value = split(builder, constant, kind.native)[0]
    hidden = builder.asm(ir.FunctionType(value.type, [value.type]), "", "=v,0", [value], False)
    hidden.attributes.add("readnone")
    hidden.attributes.add("nounwind")
    return join(builder, [hidden] * (kind.count // kind.native))


@intrinsic
def pinned(_: Any, spec: Any, number: Any) -> Any:
    """Do what `splat` does, but keep a constant in a register. LLVM would load it at each use."""
    kind = lanes_for(spec)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _pinned(builder, kind, widen(context, builder, kind, number, args[1]))

    return kind(spec, number), emit


def _range(builder: Any, kind: Lanes, x: Any, y: Any, mode: int) -> Any:
    name = f"llvm.x86.avx512.mask.range.{'ps' if kind.dtype == types.float32 else 'pd'}.512"
    every, usual_rounding = ir.IntType(kind.native)(-1), I32(4)
    pairs = zip(split(builder, x, kind.native), split(builder, y, kind.native), strict=True)
    parts = [
        call(builder, name, a.type, a, b, I32(mode), a, every, usual_rounding) for a, b in pairs
    ]
    return join(builder, parts)


@intrinsic
def fused(_: Any, x: Any, y: Any, z: Any) -> Any:
    """Return ``x * y + z`` in one instruction, even where ``x * y`` has other uses."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        return generic_call(builder, "fmuladd", *(widen(context, builder, x, *p) for p in pairs))

    return x(x, y, z), emit


def _bound(builder: Any, kind: Lanes, x: Any, sign: str, limit: Any) -> Any:
    """Emit `x` where it is on one side of a `limit` that is not negative, and else the limit."""
    compare = builder.fcmp_ordered
    if kind.dtype == types.float32 and kind.path != "portable":
        # Positive floats are ordered like their bits, and more units can compare integers.
        x, limit = (builder.bitcast(v, kind.of(types.int32).llvm) for v in (x, limit))
        compare = builder.icmp_signed
    return builder.bitcast(builder.select(compare(sign, x, limit), x, limit), kind.llvm)


@intrinsic
def at_most(_: Any, x: Any, limit: Any) -> Any:
    """Return ``min(x, limit)`` for a `limit` that is not negative, and no NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _bound(builder, x, args[0], "<", widen(context, builder, x, limit, args[1]))

    return x(x, limit), emit


@intrinsic
def unit(_: Any, x: Any) -> Any:
    """Limit each lane to [0, 1]. NaN becomes one of the two."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _bound(builder, x, args[0], ">", x.llvm(None))
        return _bound(builder, x, value, "<", _pinned(builder, x, x.llvm([1.0] * x.count)))

    return x(x), emit


@intrinsic
def signed_unit(_: Any, x: Any) -> Any:
    """Limit each lane to [-1, 1]. NaN becomes one of the two."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        low, high = (_pinned(builder, x, x.llvm([end] * x.count)) for end in (-1.0, 1.0))
        if x.path == "avx512":
            return _range(builder, x, args[0], high, SMALLER_SIGNED)
        value = builder.select(builder.fcmp_ordered(">", args[0], low), args[0], low)
        return _bound(builder, x, value, "<", high)

    return x(x), emit


@intrinsic
def smaller_size(_: Any, x: Any, limit: Any) -> Any:
    """Return ``min(abs(x), limit)`` for a `limit` that is not negative. NaN becomes the limit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if x.path == "avx512":
            return _range(builder, x, args[0], args[1], SMALLER_UNSIGNED)
        return _bound(builder, x, generic_call(builder, "fabs", args[0]), "<", args[1])

    return x(x, x), emit


@intrinsic
def larger_size(_: Any, x: Any, y: Any) -> Any:
    """Return ``max(abs(x), abs(y))``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if x.path == "avx512":
            return _range(builder, x, args[0], args[1], LARGER_UNSIGNED)
        a, b = (generic_call(builder, "fabs", arg) for arg in args)
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return x(x, y), emit


@intrinsic
def one_plus_fraction(_: Any, places: Any) -> Any:
    """Return the float32 in [1, 2) whose 23 bits after the point are the lowest of an int32."""
    kind = places.of(types.float32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = builder.bitcast(_pinned(builder, kind, kind.llvm([1.0] * kind.count)), places.llvm)
        bits = builder.and_(
            args[0], _pinned(builder, places, places.llvm([2**23 - 1] * kind.count))
        )
        return builder.bitcast(builder.or_(bits, one), kind.llvm)

    return kind(places), emit


@intrinsic
def lowest_bits(_: Any, x: Any) -> Any:
    """Return the lowest 32 bits of each float, as an int32."""
    kind = x.of(types.int32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.VectorType(ir.IntType(x.dtype.bitwidth), x.count))
        return builder.trunc(bits, kind.llvm)

    return kind(x), emit
