//! `target −= left right'` on faer's matrix products, spread over the threads.

use crate::scalar::Scalar;
use crate::threads;
use faer::linalg::matmul::triangular::BlockStructure::{Rectangular, TriangularLower};
use faer::linalg::matmul::{matmul, triangular};
use faer::{Accum, MatMut, MatRef, Par};

/// A product with more multiplications than this is split between threads.
pub(super) const SPLIT_ABOVE: usize = 1 << 20;

#[derive(Clone, Copy)]
pub(super) struct Product {
    pub accumulate: Accum,
    /// Whether the part above the diagonal is left out. The target is then no wider than tall.
    pub lower_only: bool,
}

impl Product {
    pub fn subtract<T: Scalar>(self, target: MatMut<T>, left: MatRef<T>, right: MatRef<T>) {
        let pieces = if threads::count() == 1 { 1 } else { 2 * threads::count() };
        self.in_pieces(target, left, right, pieces);
    }

    fn in_pieces<T: Scalar>(
        self,
        target: MatMut<T>,
        left: MatRef<T>,
        right: MatRef<T>,
        pieces: usize,
    ) {
        let (rows, columns) = target.shape();
        if rows == 0 || columns == 0 {
            return;
        }
        if pieces < 2 || rows * columns * left.ncols() * T::PARTS.pow(2) <= SPLIT_ABOVE {
            return self.whole(target, left, right);
        }
        // The cut that leaves equal work above and below it.
        let cut = match self.lower_only {
            true if 2 * rows < 3 * columns => {
                ((rows * columns - columns * columns / 2) as f64).sqrt() as usize
            }
            true => rows / 2 + columns / 4,
            false => rows / 2,
        };
        let (top, bottom) = target.split_at_row_mut(cut);
        let (left_top, left_bottom) = left.split_at_row(cut);
        let width = if self.lower_only { cut.min(columns) } else { columns };
        let ((block, corner), (first, rest)) =
            (bottom.split_at_col_mut(width), right.split_at_row(width));
        let (full, pieces) = (Self { lower_only: false, ..self }, pieces / 2);
        threads::join(
            || self.in_pieces(top.subcols_mut(0, width), left_top, first, pieces),
            || {
                full.in_pieces(block, left_bottom, first, pieces);
                self.in_pieces(corner, left_bottom, rest, pieces);
            },
        );
    }

    fn whole<T: Scalar>(self, target: MatMut<T>, left: MatRef<T>, right: MatRef<T>) {
        let (Self { accumulate, lower_only }, minus_one) = (self, -T::unit());
        let cut = if lower_only { target.ncols() } else { 0 };
        let ((triangle, block), (left_top, left_bottom)) =
            (target.split_at_row_mut(cut), left.split_at_row(cut));
        if lower_only {
            triangular::matmul(
                triangle,
                TriangularLower,
                accumulate,
                left_top,
                Rectangular,
                right.transpose(),
                Rectangular,
                minus_one,
                Par::Seq,
            );
        }
        if block.nrows() > 0 {
            matmul(block, accumulate, left_bottom, right.transpose(), minus_one, Par::Seq);
        }
    }
}
