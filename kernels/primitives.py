"""Device functions that the kernels share. Everything outside `product` is fp32."""

import triton
import triton.language as tl

# The interpreter multiplies bf16 as raw integers, so its rounding is spelled out there.
_INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


@triton.jit
def sincos(angle: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Within 3e-7 for |angle| <= 8192, and beyond that within the rounding error of the angle itself.

    The same reduction and polynomials as csrc/cpu/sincos.h: tl.sin has a path for huge angles that costs registers.
    """
    half_turns = tl.floor(angle * 0.318309886 + 0.5)
    r = angle - half_turns * 3.140625
    r -= half_turns * 9.67502593994140625e-4
    r -= half_turns * 1.509957990978376e-7
    r = tl.clamp(r, -1.6, 1.6, propagate_nan=tl.PropagateNan.ALL)
    sign = 1.0 - 2.0 * (half_turns - 2.0 * tl.floor(half_turns * 0.5))
    z = r * r
    s = ((z * 2.599144670e-6 - 1.980620513e-4) * z + 8.333011640e-3) * z - 1.666665687e-1
    c = ((z * 2.318502517e-5 - 1.385553814e-3) * z + 4.166394167e-2) * z - 4.999993067e-1
    return (s * z * r + r) * sign, (c * z + 1.0) * sign


@triton.jit
def _rounded(x: tl.tensor, DROPPED: tl.constexpr) -> tl.tensor:
    bits = x.to(tl.uint32, bitcast=True) + (1 << (DROPPED - 1))
    return tl.where(x == x, (bits >> DROPPED << DROPPED).to(tl.float32, bitcast=True), x)


@triton.jit
def product(a: tl.tensor, b: tl.tensor, total: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    """total + a @ b, with the factors in PRECISION. "tf32x3" is fp32 quality on tensor cores."""
    if PRECISION == "fp16":
        # Gradients of a mean are far below fp16's range. Each tile is scaled into it, and the product back.
        a_peak, b_peak = tl.maximum(tl.max(tl.abs(a)), 1e-30), tl.maximum(tl.max(tl.abs(b)), 1e-30)
        scaled = tl.dot((a * (1024.0 / a_peak)).to(tl.float16), (b * (1024.0 / b_peak)).to(tl.float16))
        total += scaled * (a_peak / 1024.0 * (b_peak / 1024.0))
    elif PRECISION == "bf16" and _INTERPRETED:
        total = tl.dot(_rounded(a, 16), _rounded(b, 16), total)
    elif PRECISION == "bf16":
        total = tl.dot(a.to(tl.bfloat16), b.to(tl.bfloat16), total)
    elif PRECISION == "tf32":
        # Tensor cores cut tf32 off; the bias of that would grow with every layer.
        total = tl.dot(_rounded(a, 13), _rounded(b, 13), total, input_precision="tf32")
    else:
        total = tl.dot(a, b, total, input_precision="ieee" if PRECISION == "fp32" else "tf32x3")
    return total


@triton.jit
def load_block(
    base: tl.tensor, rows: tl.tensor, row_count: tl.tensor, columns: tl.tensor, WIDTH: tl.constexpr
) -> tl.tensor:
    """A block of a row-major [row_count, WIDTH] matrix, zero outside it. `base` carries the 64-bit offset."""
    inside = (rows[:, None] < row_count) & (columns[None, :] < WIDTH)
    return tl.load(base + rows[:, None] * WIDTH + columns[None, :], inside, 0.0)


@triton.jit
def store_block(
    base: tl.tensor, rows: tl.tensor, row_count: tl.tensor, columns: tl.tensor, WIDTH: tl.constexpr, block: tl.tensor
) -> None:
    inside = (rows[:, None] < row_count) & (columns[None, :] < WIDTH)
    tl.store(base + rows[:, None] * WIDTH + columns[None, :], block, inside)


@triton.jit
def add_block(
    base: tl.tensor, rows: tl.tensor, row_count: tl.tensor, columns: tl.tensor, WIDTH: tl.constexpr, block: tl.tensor
) -> None:
    inside = (rows[:, None] < row_count) & (columns[None, :] < WIDTH)
    tl.atomic_add(base + rows[:, None] * WIDTH + columns[None, :], block, inside, sem="relaxed")


@triton.jit
def load_row(base: tl.tensor, columns: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    return tl.load(base + columns, columns < WIDTH, 0.0)[None, :]


@triton.jit
def add_column_sums(base: tl.tensor, columns: tl.tensor, WIDTH: tl.constexpr, block: tl.tensor) -> None:
    tl.atomic_add(base + columns, tl.sum(block, 0), columns < WIDTH, sem="relaxed")


@triton.jit
def finish_outputs(
    y: tl.tensor, y_dir: tl.tensor, at: tl.tensor, rows: tl.tensor, count: tl.tensor, columns: tl.tensor,
    top: tl.tensor, top_dir: tl.tensor, top_grad: tl.tensor, outputs: tl.tensor,
    loss_weight: tl.tensor, signal: tl.tensor, loss_sums: tl.tensor, loss_at: tl.tensor, per_value: tl.tensor,
    C: tl.constexpr, ORDER: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The top of the network, for a block of outputs that starts at offset `at`.

    Order 0 stores the outputs or adds up their error. Higher orders give the outputs' adjoint and its
    tangent, which are zero in the rows past `count`, so that nothing below needs to mask those.
    """
    inside = (rows[:, None] < count) & (columns[None, :] < C)
    a, a_dir = tl.zeros_like(y), tl.zeros_like(y)
    if top is None:
        store_block(outputs + at, rows, count, columns, C, y)
    elif ORDER > 0 and loss_weight is None:
        a = load_block(top + at, rows, count, columns, C)
        if top_grad is not None:
            store_block(top_grad + at, rows, count, columns, C, y_dir)
    else:
        error = tl.where(inside, y - load_block(top + at, rows, count, columns, C), 0.0)
        if ORDER == 0:
            add_column_sums(loss_sums + loss_at, columns, C, error * error * per_value)
        else:
            slope = 2.0 * per_value * tl.load(loss_weight + signal)
            a = error * slope
            if ORDER == 2:
                error_dir = tl.where(inside, y_dir, 0.0)
                if top_dir is not None:
                    error_dir -= load_block(top_dir + at, rows, count, columns, C)
                a_dir = error_dir * slope
                if loss_sums is not None:
                    add_column_sums(loss_sums + loss_at, columns, C, error * error_dir * (2.0 * per_value))
            if top_grad is not None:
                store_block(top_grad + at, rows, count, columns, C, -a_dir if ORDER == 2 else -a)
    return a, a_dir
