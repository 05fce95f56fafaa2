"""One table cell's polynomial, in vector instructions.

numba does not vectorise straight-line code, and with heights that vary this is most of the time
that a matrix takes. LLVM narrows the vectors to whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xcolloc.covariance.engine.tables import CELL_TERMS

_FUSED = ("contract",)


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, start, rows, u, v = arguments
    data = context.make_array(signature.args[0])(context, builder, array).data
    vector = ir.VectorType(ir.DoubleType(), CELL_TERMS)

    def row(index: Any) -> Any:
        offset = builder.add(start, builder.mul(index, index.type(CELL_TERMS)))
        pointer = builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())
        return builder.load(pointer, align=8, typ=vector)

    def lanes(value: Any, chosen: Any) -> Any:
        mask = ir.VectorType(ir.IntType(32), len(chosen))(list(chosen))
        return builder.shuffle_vector(value, value, mask)

    def spread(value: Any, count: int) -> Any:
        return lanes(builder.insert_element(vector(ir.Undefined), value, rows.type(0)), [0] * count)

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

    # Horner's rule in v, for all powers of u at once.
    total, everywhere = cgutils.alloca_once_value(builder, row(rows.type(0))), spread(v, CELL_TERMS)
    with cgutils.for_range(builder, rows, start=rows.type(1)) as loop:
        builder.store(multiply_add(builder.load(total), everywhere, row(loop.index)), total)
    # Estrin's rule in u: the upper half of the powers is folded onto the lower, three times.
    powers = {1: u, 2: builder.fmul(u, u)}
    powers[4] = builder.fmul(powers[2], powers[2])
    value = builder.load(total)
    for half in 4, 2, 1:
        upper, lower = lanes(value, range(half)), lanes(value, range(half, 2 * half))
        value = multiply_add(upper, spread(powers[half], half), lower)
    return builder.extract_element(value, rows.type(0))


def _typed(typing_context: Any, coefficients: Any, start: Any, rows: Any, u: Any, v: Any) -> Any:
    return types.float64(
        coefficients, types.uint64, types.uint64, types.float64, types.float64
    ), _generate


# cell_value(coefficients, start, rows, u, v): rows of eight from `start`, highest powers first.
cell_value: Any = intrinsic(_typed)
