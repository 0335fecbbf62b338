"""A symmetric product for blocks of few rows, on which BLAS spends a third of its time repacking."""

from ppdist.core.jit import Array, jit_reduction

ROW_LIMIT = 400  # measured with AVX2 and AVX-512: past this many rows, OpenBLAS is as fast or faster


@jit_reduction
def add_small_gram(gram: Array, block: Array) -> None:
    """Add `block @ block.T` to the lower triangle of `gram`, three rows by three: nine sums fit in registers.

    The last row is repeated to make up three, and the sums that fall outside the triangle are dropped.
    """
    last = len(block) - 1
    for i in range(0, last + 1, 3):
        a0, a1, a2 = block[i], block[min(i + 1, last)], block[min(i + 2, last)]
        for j in range(0, i + 1, 3):
            b0, b1, b2 = block[j], block[min(j + 1, last)], block[min(j + 2, last)]
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for k in range(block.shape[1]):
                s00 += a0[k] * b0[k]
                s01 += a0[k] * b1[k]
                s02 += a0[k] * b2[k]
                s10 += a1[k] * b0[k]
                s11 += a1[k] * b1[k]
                s12 += a1[k] * b2[k]
                s20 += a2[k] * b0[k]
                s21 += a2[k] * b1[k]
                s22 += a2[k] * b2[k]
            for index, total in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
                row = i + index // 3
                column = j + index % 3
                if column <= row <= last:
                    gram[row, column] += total
