"""Device functions for numbers: sines, rounding, and products in each precision."""

import triton
import triton.language as tl

# The interpreter has no inline assembly, and multiplies bf16 as raw integers.
_INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


@triton.jit
def polynomial_sincos(angle: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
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
def within_a_turn(angle: tl.tensor) -> tl.tensor:
    """The same angle in [-pi, pi], to within its own rounding error. Adding 1.5 * 2^23 rounds to a whole number."""
    turns = (angle * 0.15915494309189535 + 12582912.0) - 12582912.0
    return angle - turns * 6.283185307179586


@triton.jit
def sincos(angle: tl.tensor, NET: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The reduced precisions take the hardware's sine. PTX bounds its error only for angles near zero."""
    if NET.precision == "fp32":
        sine, cosine = polynomial_sincos(angle)
    else:
        near = within_a_turn(angle)
        if _INTERPRETED:
            sine, cosine = tl.sin(near), tl.cos(near)
        else:
            sine = tl.inline_asm_elementwise("sin.approx.ftz.f32 $0, $1;", "=f,f", [near], tl.float32, True, 1)
            cosine = tl.inline_asm_elementwise("cos.approx.ftz.f32 $0, $1;", "=f,f", [near], tl.float32, True, 1)
    return sine, cosine


@triton.jit
def _without_bits(x: tl.tensor, DROPPED: tl.constexpr) -> tl.tensor:
    bits = x.to(tl.uint32, bitcast=True) + (1 << (DROPPED - 1))
    return tl.where(x == x, (bits >> DROPPED << DROPPED).to(tl.float32, bitcast=True), x)


@triton.jit
def rounded(x: tl.tensor, NET: tl.constexpr) -> tl.tensor:
    """x as a factor of a product. Tensor cores would cut tf32 off, and the bias of that grows with every layer."""
    if NET.precision == "bf16":
        factor = (_without_bits(x, 16) if _INTERPRETED else x).to(tl.bfloat16)
    elif NET.precision == "tf32":
        factor = _without_bits(x, 13)
    else:
        factor = x
    return factor


@triton.jit
def remainder(x: tl.tensor, NET: tl.constexpr) -> tl.tensor:
    """What `rounded` takes from x, itself as a factor."""
    return rounded(x - rounded(x, NET).to(tl.float32), NET)


@triton.jit
def add_product(total: tl.tensor, left: tl.tensor, right: tl.tensor, NET: tl.constexpr) -> tl.tensor:
    """total + left @ right, for factors from `rounded`."""
    if NET.precision == "fp32" or _INTERPRETED:
        total = tl.dot(left.to(tl.float32), right.to(tl.float32), total, input_precision="ieee")
    else:
        total = tl.dot(left, right, total, input_precision="tf32")
    return total


@triton.jit
def add_streamed_products(
    total: tl.tensor,
    second_total: tl.tensor,
    left: tl.tensor,
    second_left: tl.tensor,
    matrix: tl.tensor,
    INNER: tl.constexpr,
    NET: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """total [M, N] + left @ matrix.T, for pointers to row-major factors [M, INNER] and [N, INNER].

    A `second_left` is added to `second_total` in the same way, while the matrix is at hand.
    """
    STEP: tl.constexpr = INNER if INNER < NET.block_inner else NET.block_inner  # Triton 3.5's min gives a tensor
    left_at = tl.arange(0, total.shape[0])[:, None] * INNER + tl.arange(0, STEP)[None, :]
    matrix_at = tl.arange(0, total.shape[1])[None, :] * INNER + tl.arange(0, STEP)[:, None]
    for inner in range(0, INNER, STEP):
        right = tl.load(matrix + inner + matrix_at)
        total = add_product(total, tl.load(left + inner + left_at), right, NET)
        if second_left is not None:
            second_total = add_product(second_total, tl.load(second_left + inner + left_at), right, NET)
    return total, second_total


@triton.jit
def add_streamed_product(
    total: tl.tensor,
    left: tl.tensor,
    matrix: tl.tensor,
    INNER: tl.constexpr,
    NET: tl.constexpr,
) -> tl.tensor:
    return add_streamed_products(total, total, left, None, matrix, INNER, NET)[0]
