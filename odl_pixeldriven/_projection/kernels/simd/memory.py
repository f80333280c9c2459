"""Moving vectors to and from flat arrays.

With ``NUMBA_BOUNDSCHECK=1`` every access here is checked, like numba's own indexing.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from ..compiling.internals import array_parts, cgutils, raise_index_error
from .cpu import has_neon
from .vector import I32, Lanes, call, join, lanes_for, shuffle, split

I64 = ir.IntType(64)
#: In bytes.
CACHE_LINE = 64
#: The rows that `copy_transposed` takes, so that it writes whole cache lines of float32.
TRANSPOSED_ROWS = 16


class _Memory:
    """Emits accesses to one contiguous array."""

    def __init__(self, context: Any, builder: Any, kind: types.Array, array: Any) -> None:
        if kind.layout != "C":
            raise TypeError("vector access needs a C-contiguous array")
        self.context, self.builder = context, builder
        self.array = array_parts(context, builder, kind, array)
        self.element = context.get_data_type(kind.dtype)
        self.align = kind.dtype.bitwidth // 8

    def _pointer(self, at: Any, count: int) -> Any:
        builder = self.builder
        if config.BOUNDSCHECK:
            for end in (at, builder.add(at, I64(count - 1))):
                outside = builder.icmp_unsigned(">=", end, self.array.nitems)
                with cgutils.if_unlikely(builder, outside):
                    raise_index_error(self.context, builder, "vector access is out of bounds")
        pointer = builder.gep(self.array.data, [at], inbounds=True)
        return builder.bitcast(pointer, ir.VectorType(self.element, count).as_pointer())

    def read(self, at: Any, count: int) -> Any:
        kind = ir.VectorType(self.element, count)
        return self.builder.load(self._pointer(at, count), align=self.align, typ=kind)

    def fitted(self, value: Any) -> Any:
        """Emit a vector's conversion to the array's precision."""
        if value.type.element == self.element:
            return value
        convert = self.builder.fpext if self.align == 8 else self.builder.fptrunc
        return convert(value, ir.VectorType(self.element, value.type.count))

    def write(self, at: Any, value: Any) -> None:
        pointer = self._pointer(at, value.type.count)
        self.builder.store(self.fitted(value), pointer, align=self.align)

    def item(self, at: Any) -> Any:
        return self.builder.extract_element(self.read(at, 1), I32(0))


@intrinsic
def load(_: Any, spec: Any, array: Any, at: Any) -> Any:
    """Return the vector that starts at ``array[at]``."""
    kind = lanes_for(spec).of(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _Memory(context, builder, array, args[1]).read(args[2], kind.count)

    return kind(spec, array, types.int64), emit


def _spread(spec: Any, array: Any, order: list[int]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        few = _Memory(context, builder, array, args[1]).read(args[2], max(order) + 1)
        return shuffle(builder, few, few, order)

    return lanes_for(spec)(spec, array, types.int64), emit


@intrinsic
def load_by_rows(_: Any, spec: Any, array: Any, at: Any) -> Any:
    """Return the spec's block of pixels whose row ``i`` is filled with ``array[at + i]``."""
    return _spread(spec, array, [n // spec.spec.block_width for n in range(spec.spec.lanes)])


@intrinsic
def load_by_columns(_: Any, spec: Any, array: Any, at: Any) -> Any:
    """Return the spec's block of pixels whose column ``j`` is filled with ``array[at + j]``."""
    return _spread(spec, array, [n % spec.spec.block_width for n in range(spec.spec.lanes)])


@intrinsic
def store(_: Any, array: Any, at: Any, x: Any) -> Any:
    """Write a vector in the array's precision, starting at ``array[at]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _Memory(context, builder, array, args[0]).write(args[1], args[2])

    return types.void(array, types.int64, x), emit


@intrinsic
def add_block(_: Any, spec: Any, array: Any, at: Any, pitch: Any, x: Any) -> Any:
    """Add the spec's block of pixels to the rows, `pitch` apart, that start at ``array[at]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        memory, width = _Memory(context, builder, array, args[1]), spec.spec.block_width
        for i, row in enumerate(split(builder, args[4], width)):
            there = builder.add(args[2], builder.mul(args[3], I64(i)))
            memory.write(there, builder.fadd(memory.read(there, width), memory.fitted(row)))

    return types.void(spec, array, types.int64, types.int64, x), emit


@intrinsic
def item(_: Any, array: Any, at: Any) -> Any:
    """Return ``array[at]``, without Python's costly rule for negative indices."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _Memory(context, builder, array, args[0]).item(args[1])

    return array.dtype(array, types.int64), emit


@intrinsic
def prefetch(_: Any, array: Any, at: Any, count: Any) -> Any:
    """Hint that ``array[at : at + count]`` will be read soon. Nothing is read, so all is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = array_parts(context, builder, array, args[0]).data
        per_line = I64(8 * CACHE_LINE // array.dtype.bitwidth)
        with cgutils.for_range_slice(builder, I64(0), args[2], per_line) as (n, _):
            address = builder.gep(data, [builder.add(args[1], n)])
            address = builder.bitcast(address, cgutils.voidptr_t)
            call(builder, "llvm.prefetch.p0", ir.VoidType(), address, I32(0), I32(3), I32(1))

    return types.void(array, types.int64, types.int64), emit


@intrinsic
def load_window(_: Any, spec: Any, array: Any, at: Any) -> Any:
    """Return the spec's window of numbers from ``array[at]``, for `pick`."""
    kind = Lanes(array.dtype, spec.spec.window, spec.spec.path)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _Memory(context, builder, array, args[1]).read(args[2], kind.count)

    return kind(spec, array, types.int64), emit


@intrinsic
def pick(_: Any, window: Any, index: Any) -> Any:
    """Return ``window[index]`` by a permute. Only the lowest bits of an index count."""
    kind = index.of(window.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if kind.path == "portable" and has_neon():
            return _look_up(builder, kind, *args)
        if kind.path == "portable":
            order = builder.and_(args[1], index.llvm([window.count - 1] * kind.count))
            result = kind.llvm(ir.Undefined)
            for n in map(I32, range(kind.count)):
                number = builder.extract_element(args[0], builder.extract_element(order, n))
                result = builder.insert_element(result, number, n)
            return result
        parts, orders = (split(builder, x, kind.native) for x in args)
        permute: Any = _permute_two if len(parts) == 2 else _permute
        return join(builder, [permute(builder, kind, *parts, order) for order in orders])

    return kind(window, index), emit


def _look_up(builder: Any, kind: Lanes, window: Any, order: Any) -> Any:
    """Emit NEON's look-up of bytes, in a table of up to four registers."""
    words, octets = kind.dtype.bitwidth // 32, ir.VectorType(ir.IntType(8), 16)
    order = builder.and_(order, order.type([window.type.count - 1] * kind.count))
    order = shuffle(builder, order, order, [n // words for n in range(words * kind.count)])
    count = order.type.count
    order = builder.mul(order, order.type([0x04040404 * words] * count))
    order = builder.add(
        order, order.type([0x03020100 + 0x04040404 * (n % words) for n in range(count)])
    )
    table = [builder.bitcast(x, octets) for x in split(builder, window, 4 // words)]
    name = f"llvm.aarch64.neon.tbl{len(table)}.v16i8"
    found = [
        call(builder, name, octets, *table, builder.bitcast(x, octets))
        for x in split(builder, order, 4)
    ]
    return builder.bitcast(join(builder, found), kind.llvm)


def _permute_two(builder: Any, kind: Lanes, low: Any, high: Any, order: Any) -> Any:
    if kind.path == "avx512":
        suffix, order = _avx512_operand(builder, kind, order)
        name = f"llvm.x86.avx512.vpermi2var.{suffix}.512"
        return call(builder, name, low.type, low, order, high)
    in_high = builder.icmp_signed(
        "!=", builder.and_(order, order.type([kind.native] * kind.native)), order.type(None)
    )
    return builder.select(in_high, *(_permute(builder, kind, x, order) for x in (high, low)))


def _avx512_operand(builder: Any, kind: Lanes, order: Any) -> tuple[str, Any]:
    if kind.dtype == types.float32:
        return "ps", order
    return "pd", builder.zext(order, ir.VectorType(I64, kind.native))


def _permute(builder: Any, kind: Lanes, window: Any, order: Any) -> Any:
    if kind.path == "avx512":
        suffix, order = _avx512_operand(builder, kind, order)
        name = f"llvm.x86.avx512.permvar.{'sf' if suffix == 'ps' else 'df'}.512"
        return call(builder, name, window.type, window, order)
    floats = ir.VectorType(ir.FloatType(), 8)
    if kind.dtype == types.float64:  # AVX2 moves a double as a pair of floats
        twice = builder.add(order, order)
        pairs = shuffle(builder, twice, twice, [n // 2 for n in range(8)])
        order = builder.add(pairs, pairs.type([0, 1] * 4))
    moved = call(builder, "llvm.x86.avx2.permps", floats, builder.bitcast(window, floats), order)
    return builder.bitcast(moved, window.type)


@intrinsic
def gather_quads(_: Any, array: Any, at: Any, index: Any) -> Any:
    """Return the four vectors ``array[at + index + n]``, by one short load per lane."""
    kind = index.of(array.dtype)
    result = types.UniTuple(kind, 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        memory, count = _Memory(context, builder, array, args[0]), kind.count
        # Through memory, the offsets reach the address units sooner than by extracting lanes.
        spare = cgutils.alloca_once(builder, index.llvm)
        builder.store(args[2], spare)
        numbers = builder.bitcast(spare, I32.as_pointer())
        offsets = [
            builder.sext(builder.load_atomic(builder.gep(numbers, [I32(n)]), "monotonic", 4), I64)
            for n in range(count)
        ]
        quads = [memory.read(builder.add(args[1], offset), 4) for offset in offsets]
        return context.make_tuple(builder, result, _columns_of(builder, quads))

    return result(array, types.int64, index), emit


def _columns_of(builder: Any, quads: list[Any]) -> list[Any]:
    """Return the four columns of the matrix whose rows are some quads."""
    return _transpose(builder, [join(builder, quads[n::4]) for n in range(4)])


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose the 4 x 4 matrices that four vectors form in each group of four lanes."""
    count = rows[0].type.count

    def mix(x: Any, y: Any, pattern: tuple[int, ...]) -> Any:
        order = [group + n % 4 + n // 4 * count for group in range(0, count, 4) for n in pattern]
        return shuffle(builder, x, y, order)

    a, b, c, d = rows
    halves = [(mix(a, b, p), mix(c, d, p)) for p in ((0, 4, 1, 5), (2, 6, 3, 7))]
    return [mix(x, y, p) for x, y in halves for p in ((0, 1, 4, 5), (2, 3, 6, 7))]


@intrinsic
def copy_transposed(
    _: Any, source: Any, at: Any, pitch: Any, target: Any, to: Any, step: Any
) -> Any:
    """Copy four columns of `TRANSPOSED_ROWS` rows from ``source[at]`` to rows from ``target[to]``.

    The rows are `pitch` apart in the source, and `step` apart in the target.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        given = _Memory(context, builder, source, args[0])
        out = _Memory(context, builder, target, args[3])
        starts = [
            builder.add(args[1], builder.mul(args[2], I64(n))) for n in range(TRANSPOSED_ROWS)
        ]
        quads = [given.read(start, 4) for start in starts]
        for n, row in enumerate(_columns_of(builder, quads)):
            out.write(builder.add(args[4], builder.mul(args[5], I64(n))), row)

    return types.void(source, types.int64, types.int64, target, types.int64, types.int64), emit


@intrinsic
def store_quads(_: Any, array: Any, at: Any, vectors: Any) -> Any:
    """Write four vectors so that each lane's four numbers lie together, for `add_quads`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        memory = _Memory(context, builder, array, args[0])
        for n, row in enumerate(_transpose(builder, cgutils.unpack_tuple(builder, args[2]))):
            memory.write(builder.add(args[1], I64(n * row.type.count)), row)

    return types.void(array, types.int64, vectors), emit


@intrinsic
def add_quads(_: Any, spec: Any, slots: Any, targets: Any, quads: Any, at: Any) -> Any:
    """Add the quads stored at ``quads[4 * at]`` to the slots that ``targets[at:]`` names."""
    count = spec.spec.lanes

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        out, where, what = (
            _Memory(context, builder, signature.args[n], args[n]) for n in (1, 2, 3)
        )
        first = builder.shl(args[4], I64(2))
        for n in range(count):
            target = builder.zext(where.item(builder.add(args[4], I64(n))), I64)
            quad = what.read(builder.add(first, I64(n % 4 * count + n // 4 * 4)), 4)
            out.write(target, builder.fadd(out.read(target, 4), out.fitted(quad)))

    return types.void(spec, slots, targets, quads, types.int64), emit
