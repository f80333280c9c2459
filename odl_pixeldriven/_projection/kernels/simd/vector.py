"""A SIMD vector for numba, and its arithmetic.

Kernels write ``a * x + b``, ``min(x, y)`` or ``abs(x)`` on vectors as they would on numbers.
A plain number on either side is rounded to the vector's precision and copied to every lane.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model

from ..compiling.internals import AbstractTemplate, cgutils, freeze, infer_global
from .cpu import PATHS

#: What kernels annotate a vector with. It exists in compiled code only.
Vector: TypeAlias = Any

I32 = ir.IntType(32)
_ELEMENTS = {types.float32: ir.FloatType(), types.float64: ir.DoubleType(), types.int32: I32}
FUSED = ("contract", "nsz")


class Lanes(types.Type):
    """The numba type of `count` numbers in one or more registers, on the CPU path `path`."""

    def __init__(self, dtype: types.Type, count: int, path: str) -> None:
        self.dtype, self.count, self.path = dtype, count, path
        super().__init__(f"Lanes({dtype}, {count}, {path})")

    @property
    def llvm(self) -> ir.VectorType:
        """The same type in LLVM's terms."""
        return ir.VectorType(_ELEMENTS[self.dtype], self.count)

    @property
    def native(self) -> int:
        """Numbers per register."""
        return max(4, PATHS[self.path][1] * 8 // self.dtype.bitwidth)

    def of(self, dtype: types.Type) -> "Lanes":
        """Return the type with as many lanes of another number type."""
        return Lanes(dtype, self.count, self.path)


register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def lanes_for(spec_type: Any) -> Lanes:
    """Return the vector type that kernels compiled for a spec compute with."""
    spec = spec_type.spec
    return Lanes(getattr(types, spec.dtype), spec.lanes, spec.path)


def call(builder: Any, name: str, result: ir.Type, *args: Any) -> Any:
    """Emit a call to one of LLVM's intrinsic functions."""
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def shuffle(builder: Any, x: Any, y: Any, order: Any) -> Any:
    """Emit a choice, fixed at compile time, among the lanes of `x` followed by those of `y`."""
    order = list(order)
    return builder.shuffle_vector(x, y, ir.VectorType(I32, len(order))(order))


def split(builder: Any, x: Any, size: int) -> list[Any]:
    """Emit the parts of a vector, of `size` lanes each."""
    size = min(size, x.type.count)
    return [shuffle(builder, x, x, range(n, n + size)) for n in range(0, x.type.count, size)]


def join(builder: Any, parts: list[Any]) -> Any:
    """Emit one vector from a power of two of parts."""
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [shuffle(builder, x, y, order) for x, y in pairs]
    return parts[0]


def generic_call(builder: Any, name: str, *args: Any) -> Any:
    """Emit a call to an intrinsic function that LLVM has for every type of vector."""
    kind = args[0].type
    return call(builder, f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}", kind, *args)


def widen(context: Any, builder: Any, kind: Lanes, given: types.Type, value: Any) -> Any:
    """Emit a vector of some `kind` from a number. A vector stays as it is."""
    if isinstance(given, Lanes):
        return value
    number = context.cast(builder, value, given, kind.dtype)
    first = builder.insert_element(kind.llvm(ir.Undefined), number, I32(0))
    return shuffle(builder, first, first, [0] * kind.count)


def _define(function: Any, arity: int, emit: Callable[..., Any]) -> None:
    """Make `function` of `arity` arguments, at least one of them a vector, work by lanes."""

    class Typing(AbstractTemplate):
        def generic(self, args: Any, _keywords: Any) -> Any:
            kinds = {arg for arg in args if isinstance(arg, Lanes)}
            return kinds.pop()(*args) if len(kinds) == 1 and len(args) == arity else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        return emit(builder, *(widen(context, builder, signature.return_type, *p) for p in pairs))

    infer_global(function)(Typing)
    mixed = [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]
    for pattern in mixed if arity == 2 else [(Lanes,)]:
        lower_builtin(function, *pattern)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        if x.type.element == I32:
            return getattr(builder, name)(x, y)
        return getattr(builder, "f" + name)(x, y, flags=FUSED)

    return emit


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), 2, _arithmetic(_name))
    _define(getattr(operator, "i" + _name), 2, _arithmetic(_name))
for _name, _emitter in ("and_", "and_"), ("or_", "or_"), ("lshift", "shl"), ("rshift", "ashr"):
    _define(getattr(operator, _name), 2, lambda b, x, y, name=_emitter: getattr(b, name)(x, y))
_define(operator.truediv, 2, lambda b, x, y: b.fdiv(x, y))
_define(operator.neg, 1, lambda b, x: b.fneg(x))
_define(abs, 1, lambda b, x: generic_call(b, "fabs", x))
# Both return their second argument where the first is NaN. The clamps rely on that.
_define(min, 2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
_define(max, 2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@intrinsic
def splat(_: Any, spec: Any, number: Any) -> Any:
    """Return a vector with `number` in every lane."""
    kind = lanes_for(spec)
    return kind(spec, number), lambda c, b, s, a: widen(c, b, kind, s.args[1], a[1])


@intrinsic
def iota(_: Any, spec: Any) -> Any:
    """Return the vector 0, 1, 2, ..."""
    kind = lanes_for(spec)
    return kind(spec), lambda c, b, s, a: kind.llvm([float(n) for n in range(kind.count)])


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """Return the square root of each lane."""
    return x(x), lambda c, b, s, a: generic_call(b, "sqrt", a[0])


@intrinsic
def floor(_: Any, x: Any) -> Any:
    """Round each lane down; the lanes must fit an int32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if x.path != "portable":
            return generic_call(builder, "floor", args[0])
        # Without SSE4, LLVM would call the C library for each lane.
        whole = builder.fptosi(args[0], x.of(types.int32).llvm)
        too_high = builder.fcmp_ordered(">", builder.sitofp(whole, x.llvm), args[0])
        return builder.sitofp(builder.add(whole, builder.sext(too_high, whole.type)), x.llvm)

    return x(x), emit


@intrinsic
def whole(_: Any, x: Any) -> Any:
    """Convert lanes that hold whole numbers to int32. Lanes out of range get some number."""
    kind = x.of(types.int32)
    return kind(x), lambda c, b, s, a: freeze(b, b.fptosi(a[0], kind.llvm))


@intrinsic
def difference(_: Any, x: Any, y: Any) -> Any:
    """Return ``x - y``, never fused with a product: equal arguments give exactly 0."""
    return x(x, y), lambda c, b, s, a: b.fsub(*a)


@intrinsic
def where_above(_: Any, x: Any, limit: Any, value: Any) -> Any:
    """Return `value` in the lanes where ``x > limit``, and 0 in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bound = widen(context, builder, x, signature.args[1], args[1])
        return builder.select(builder.fcmp_ordered(">", args[0], bound), args[2], x.llvm(None))

    return x(x, limit, value), emit


def _any(builder: Any, flags: Any) -> Any:
    bits = builder.bitcast(flags, ir.IntType(flags.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@intrinsic
def any_above(_: Any, x: Any, limit: Any) -> Any:
    """Tell whether any lane exceeds `limit`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bound = widen(context, builder, x, signature.args[1], args[1])
        flags = split(builder, builder.fcmp_ordered(">", args[0], bound), x.native)
        return _any(builder, reduce(builder.or_, flags))

    return types.boolean(x, limit), emit


@intrinsic
def positive_bits(_: Any, x: Any) -> Any:
    """Return the number whose bits are set for the lanes that are above 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.fcmp_ordered(">", args[0], x.llvm(None))
        return builder.zext(builder.bitcast(flags, ir.IntType(x.count)), ir.IntType(64))

    return types.int64(x), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set, in a number that has one."""
    return types.int64(types.int64), lambda c, b, s, a: b.cttz(a[0], ir.IntType(1)(1))


@intrinsic
def where_set(_: Any, bits: Any, value: Any) -> Any:
    """Return `value` in the lanes whose bit is set in the number `bits`, and 0 in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.trunc(args[0], ir.IntType(value.count))
        flags = builder.bitcast(flags, ir.VectorType(ir.IntType(1), value.count))
        return builder.select(flags, args[1], value.llvm(None))

    return value(types.int64, value), emit


@intrinsic
def where_within(_: Any, index: Any, size: Any, value: Any) -> Any:
    """Return `value` in the lanes where ``0 <= index < size``, and 0 in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bound = widen(context, builder, index, signature.args[1], args[1])
        inside = builder.icmp_unsigned("<", args[0], bound)
        return builder.select(inside, args[2], value.llvm(None))

    return value(index, size, value), emit


@intrinsic
def largest(_: Any, x: Any) -> Any:
    """Return the largest lane, where none is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        while value.type.count > 1:
            low, high = split(builder, value, value.type.count // 2)
            value = builder.select(builder.fcmp_ordered(">", low, high), low, high)
        return builder.extract_element(value, I32(0))

    return x.dtype(x), emit


@intrinsic
def alternate(_: Any, spec: Any, even: Any, odd: Any) -> Any:
    """Return the vector that repeats two numbers, such as the parts of a complex one."""
    kind = lanes_for(spec)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, y = (widen(context, builder, kind, signature.args[n], args[n]) for n in (1, 2))
        return shuffle(builder, x, y, (n + n % 2 * kind.count for n in range(kind.count)))

    return kind(spec, even, odd), emit


@intrinsic
def evens(_: Any, x: Any) -> Any:
    """Return each even lane twice."""
    return x(x), lambda c, b, s, a: shuffle(b, a[0], a[0], (n & ~1 for n in range(x.count)))


@intrinsic
def complex_sum(_: Any, x: Any) -> Any:
    """Return the sums of the even lanes and of the odd lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        while value.type.count > 2:
            value = builder.fadd(*split(builder, value, value.type.count // 2))
        parts = [builder.extract_element(value, I32(n)) for n in range(2)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(x.dtype, 2)(x), emit
