"""A SIMD type for numba kernels, on LLVM's portable vectors.

A block is a small 2-D array that lives in registers: each row is one vector of `lanes` values. LLVM
maps a row to whatever the processor has, so the same code runs with AVX-512, AVX2, NEON or none of
them. (One long vector would be simpler, but LLVM scalarises lengths that are no power of two.)

Lanes hold unsigned integers, float32 or booleans. Python's operators work lane by lane and
broadcast as numpy's do, and a scalar operand is cast to the block's type. Shapes must be constants.
"""

import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np import arrayobj

Block = Any  # How kernels annotate a block.
_Typed = tuple[Any, Callable[..., Any]]  # An intrinsic's signature and its code generator.
_INDEX = ir.IntType(32)
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_operation = intrinsic(prefer_literal=True)


class _Block(types.Type):
    def __init__(self, dtype: Any, rows: int, lanes: int) -> None:
        self.dtype, self.rows, self.lanes = dtype, rows, lanes
        super().__init__(f"Block({dtype}, {rows}, {lanes})")

    def of(self, dtype: Any) -> "_Block":
        return _Block(dtype, self.rows, self.lanes)


@register_model(_Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: _Block) -> None:
        row = ir.VectorType(manager.lookup(block.dtype).get_value_type(), block.lanes)
        super().__init__(manager, block, ir.ArrayType(row, block.rows))


_rows = cgutils.unpack_tuple
_stack = cgutils.pack_array


def _shuffle(builder: Any, row: Any, picks: Iterable[int]) -> Any:
    """Pick lanes of a row; an index past its end picks zero."""
    indices = list(picks)
    mask = ir.Constant(ir.VectorType(_INDEX, len(indices)), indices)
    return builder.shuffle_vector(row, row.type(None), mask)


def _broadcast_type(*kinds: Any) -> Any:
    """The type that the operands broadcast to, or None if they have none."""
    blocks = [kind for kind in kinds if isinstance(kind, _Block)]
    if len({block.dtype for block in blocks}) != 1:
        return None
    return _Block(blocks[0].dtype, max(b.rows for b in blocks), max(b.lanes for b in blocks))


def _broadcast(context: Any, builder: Any, kind: Any, value: Any, block: _Block) -> list[Any]:
    if isinstance(kind, _Block):
        rows = _rows(builder, value)
    else:
        scalar = context.cast(builder, value, kind, block.dtype)
        rows = [builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _INDEX(0))]
    if rows[0].type.count < block.lanes:
        rows = [_shuffle(builder, row, [0] * block.lanes) for row in rows]
    return rows * (block.rows // len(rows))


def _call(builder: Any, name: str, result: Any, row: Any, *rest: Any) -> Any:
    """Call the LLVM intrinsic `name` on a row of integers."""
    kind = ir.FunctionType(result, [argument.type for argument in (row, *rest)])
    name = f"llvm.{name}.v{row.type.count}{row.type.element}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [row, *rest])


def _is_float(row: Any) -> bool:
    return isinstance(row.type.element, ir.FloatType)


def _combine(builder: Any, name: str, left: Any, right: Any) -> Any:
    if name in _COMPARISONS:
        compare = builder.fcmp_ordered if _is_float(left) else builder.icmp_unsigned
        return compare(name, left, right)
    if name in ("max", "min"):
        first = _combine(builder, ">" if name == "max" else "<", left, right)
        return builder.select(first, left, right)
    if name == "usub.sat":
        return _call(builder, name, left.type, left, right)
    if _is_float(left):  # "contract" allows fused multiply-adds, and nothing else of fast-math.
        return getattr(builder, f"f{name}")(left, right, flags=["contract"])
    return getattr(builder, name)(left, right)


def _lanewise(function: Any, name: str) -> Any:
    """Define a function of two operands, of which at least one is a block."""

    def typer(left: Any, right: Any) -> Any:
        block = _broadcast_type(left, right)
        return block.of(types.boolean) if block and name in _COMPARISONS else block

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block = _broadcast_type(*signature.args)
        pairs = zip(signature.args, values, strict=True)
        operands = [_broadcast(context, builder, *pair, block) for pair in pairs]
        return _stack(builder, list(map(partial(_combine, builder, name), *operands)))

    type_callable(function)(lambda context: typer)
    for kinds in ((_Block, _Block), (_Block, types.Number), (types.Number, _Block)):
        lower_builtin(function, *kinds)(generate)
    return function


def _each_row(change: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _stack(builder, [change(builder, row) for row in _rows(builder, values[0])])

    return generate


for _function, _name in {
    operator.add: "add",
    operator.sub: "sub",
    operator.mul: "mul",
    operator.and_: "and_",
    operator.or_: "or_",
    operator.xor: "xor",
    operator.lshift: "shl",
    operator.rshift: "lshr",
    operator.lt: "<",
    operator.gt: ">",
    operator.le: "<=",
    operator.ge: ">=",
    operator.eq: "==",
    operator.ne: "!=",
}.items():
    _lanewise(_function, _name)

maximum = _lanewise(lambda left, right: None, "max")
minimum = _lanewise(lambda left, right: None, "min")
excess = _lanewise(lambda left, right: None, "usub.sat")  # max(left - right, 0) for integers
type_callable(operator.invert)(lambda context: lambda block: _broadcast_type(block))
lower_builtin(operator.invert, _Block)(_each_row(lambda builder, row: builder.not_(row)))


def _addresses(context: Any, builder: Any, array: Any, values: Any, block: _Block) -> list[Any]:
    start = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
    pointer = context.get_value_type(block).element.as_pointer()
    offsets = (_INDEX(row * block.lanes) for row in range(block.rows))
    return [builder.bitcast(builder.gep(start, [offset]), pointer) for offset in offsets]


def _loading(array: Any, block: _Block) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, array, values, block)
        return _stack(builder, [builder.load(address, align=1) for address in addresses])

    return generate


@_operation
def load(_: Any, array: Any, offset: Any, rows: Any, lanes: Any) -> _Typed:
    """A block from a C-contiguous array, at a flat offset. Bounds are not checked."""
    block = _Block(array.dtype, rows.literal_value, lanes.literal_value)
    return block(array, types.intp, rows, lanes), _loading(array, block)


@_operation
def load_like(_: Any, array: Any, offset: Any, like: Any) -> _Typed:
    """`load`, in the shape of another block."""
    block = like.of(array.dtype)
    return block(array, types.intp, like), _loading(array, block)


@_operation
def store(_: Any, array: Any, offset: Any, block: Any) -> _Typed:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        addresses = _addresses(context, builder, array, values, block)
        for row, address in zip(_rows(builder, values[2]), addresses, strict=True):
            builder.store(row, address, align=1)

    return types.void(array, types.intp, block.of(array.dtype)), generate


@_operation
def stack_array(_: Any, dtype: Any, size: Any) -> _Typed:
    """An array of this constant size, with no initial values. Its function must not return it."""
    kind = types.Array(dtype.dtype, 1, "C")

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        element, array = (
            context.get_data_type(kind.dtype),
            context.make_array(kind)(context, builder),
        )
        data = cgutils.alloca_once(builder, element, size.literal_value)
        data.align, item = 64, context.get_constant(types.intp, kind.dtype.bitwidth // 8)
        shape = [context.get_constant(types.intp, size.literal_value)]
        arrayobj.populate_array(array, data, shape, [item], item, meminfo=None)
        return array._getvalue()  # noqa: SLF001

    return kind(dtype, size), generate


@_operation
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> _Typed:
    block = condition.of(_broadcast_type(chosen, otherwise).dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        operands = [_broadcast(context, builder, *pair, block) for pair in pairs]
        return _stack(builder, list(map(builder.select, *operands)))

    return block(condition, chosen, otherwise), generate


@_operation
def popcount(_: Any, block: Any) -> _Typed:
    return block(block), _each_row(lambda builder, row: _call(builder, "ctpop", row.type, row))


@_operation
def byte_counts(_: Any, block: Any) -> _Typed:
    """The set bits of each byte, added up over under 32 rows. `add_bytes` finishes the count.

    Short of AVX-512, processors count bits by the byte, so it pays to widen just once.
    """
    as_bytes = ir.VectorType(ir.IntType(8), block.lanes * block.dtype.bitwidth // 8)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        rows = _rows(builder, values[0])
        counts = [_call(builder, "ctpop", as_bytes, builder.bitcast(r, as_bytes)) for r in rows]
        return _stack(builder, [builder.bitcast(_tree(builder, "add", counts), rows[0].type)])

    return _Block(block.dtype, 1, block.lanes)(block), generate


@_operation
def add_bytes(_: Any, block: Any) -> _Typed:
    """The sum of each lane's bytes."""

    def add(builder: Any, row: Any) -> Any:
        shifts = range(0, block.dtype.bitwidth, 8)
        parts = [builder.and_(builder.lshr(row, row.type(n)), row.type(255)) for n in shifts]
        return _tree(builder, "add", parts)

    return block(block), _each_row(add)


@_operation
def or_pairs(_: Any, block: Any) -> _Typed:
    """`block[0::2] | block[1::2]`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        rows = _rows(builder, values[0])
        return _stack(builder, list(map(builder.or_, rows[0::2], rows[1::2])))

    return _Block(block.dtype, block.rows // 2, block.lanes)(block), generate


@_operation
def leading_zeros(_: Any, block: Any) -> _Typed:
    count = _each_row(lambda builder, row: _call(builder, "ctlz", row.type, row, cgutils.false_bit))
    return block(block), count


@_operation
def cast(context: Any, block: Any, dtype: Any) -> _Typed:
    """Convert integer or boolean lanes to a numpy scalar type."""
    is_float = isinstance(dtype.dtype, types.Float)
    kind = ir.VectorType(
        ir.FloatType() if is_float else ir.IntType(dtype.dtype.bitwidth), block.lanes
    )

    def convert(builder: Any, row: Any) -> Any:
        if is_float:
            return builder.uitofp(row, kind)
        grows = kind.element.width > row.type.element.width
        return row if row.type == kind else (builder.zext if grows else builder.trunc)(row, kind)

    return block.of(dtype.dtype)(block, dtype), _each_row(convert)


@_operation
def reinterpret(_: Any, block: Any) -> _Typed:
    """The same bits as float32 if they were uint32, and the other way round."""
    to_bits = block.dtype == types.float32
    kind = ir.VectorType(_INDEX if to_bits else ir.FloatType(), block.lanes)
    result = block.of(types.uint32 if to_bits else types.float32)
    return result(block), _each_row(lambda builder, row: builder.bitcast(row, kind))


def _sliding(direction: int) -> Any:
    @_operation
    def slide(_: Any, block: Any, fill: Any) -> _Typed:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            edge = _broadcast(context, builder, fill, values[1], block)[0]
            rows = _rows(builder, values[0])
            return _stack(builder, [edge, *rows[:-1]] if direction < 0 else [*rows[1:], edge])

        return block(block, fill), generate

    return slide


# Row i of row_before(block, fill) is row i - 1 of the block, and `fill` where there is none.
row_before = _sliding(-1)
row_after = _sliding(1)


def _tree(builder: Any, name: str, rows: list[Any]) -> Any:
    """Combine rows pairwise, which keeps the chain of dependent instructions short."""
    if len(rows) == 1:
        return rows[0]
    halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    return _combine(builder, name, *(_tree(builder, name, half) for half in halves))


def _folding(name: str) -> Any:
    @_operation
    def fold(_: Any, block: Any) -> _Typed:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return _stack(builder, [_tree(builder, name, list(_rows(builder, values[0])))])

        return _Block(block.dtype, 1, block.lanes)(block), generate

    return fold


# fold_add(block) is block.sum(axis=0, keepdims=True); likewise the others.
fold_add = _folding("add")
fold_and = _folding("and_")
fold_or = _folding("or_")
fold_max = _folding("max")
fold_min = _folding("min")


def _reducing(name: str) -> Any:
    @_operation
    def to_scalar(_: Any, block: Any) -> _Typed:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            row = _tree(builder, name, list(_rows(builder, values[0])))
            while half := row.type.count // 2:
                halves = (_shuffle(builder, row, range(i, i + half)) for i in (0, half))
                row = _combine(builder, name, *halves)
            return builder.extract_element(row, _INDEX(0))

        return block.dtype(block), generate

    return to_scalar


# The largest of all a block's values, their sum, and their bitwise or.
largest = _reducing("max")
total = _reducing("add")
union = _reducing("or_")


@_operation
def nonzero(_: Any, block: Any) -> _Typed:
    """Whether any lane of an integer block is not zero."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        row = _tree(builder, "or_", list(_rows(builder, values[0])))
        union = _call(builder, "vector.reduce.or", row.type.element, row)
        return builder.icmp_unsigned("!=", union, union.type(0))

    return types.boolean(block), generate


@_operation
def first_true(_: Any, mask: Any) -> _Typed:
    """The flat index of the first true lane among fewer than 64, or their number if none is."""
    word = ir.IntType(64)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = [word(1 << mask.rows * mask.lanes)]
        for index, row in enumerate(_rows(builder, values[0])):
            packed = builder.zext(builder.bitcast(row, ir.IntType(mask.lanes)), word)
            bits.append(builder.shl(packed, word(index * mask.lanes)))
        return builder.cttz(reduce(builder.or_, bits), cgutils.true_bit)

    return types.int64(mask), generate


@_operation
def running_sum(_: Any, block: Any) -> _Typed:
    """The cumulative sum, in flat order."""
    lanes = block.lanes

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        rows: list[Any] = []
        for row in _rows(builder, values[0]):
            for distance in (1 << power for power in range(lanes.bit_length() - 1)):
                picks = [lanes] * distance + list(range(lanes - distance))
                row = _combine(builder, "add", row, _shuffle(builder, row, picks))
            if rows:
                carried = _shuffle(builder, rows[-1], [lanes - 1] * lanes)
                row = _combine(builder, "add", row, carried)
            rows.append(row)
        return _stack(builder, rows)

    return block(block), generate
