//! The rows of a front below a finished square on its diagonal. None depends on another.

use super::product::{Product, SPLIT_ABOVE};
use crate::lanes::{Real, vectorized};
use crate::scalar::Scalar;
use crate::threads;
use faer::reborrow::*;
use faer::{Accum, MatMut, MatRef};

/// Panels up to this width are eliminated without matrix products.
pub(super) const NARROW: usize = 8;
/// Fewer rows than this are not split again.
const FEW_ROWS: usize = 128;

/// A finished square on the diagonal: L, `U D` and `D⁻¹`.
#[derive(Clone, Copy)]
pub(super) struct Corner<'a, T> {
    pub l: MatRef<'a, T>,
    pub u: MatRef<'a, T>,
    pub pivots: &'a [T],
    pub symmetric: bool,
}

/// Rows below a corner, which become those of L and of `U D`.
pub(super) struct Below<'a, T> {
    pub lower: MatMut<'a, T>,
    pub upper: MatMut<'a, T>,
}

impl<T: Scalar> Corner<'_, T> {
    fn part(self, first: usize, len: usize) -> Self {
        let [l, u] = [self.l, self.u].map(|square| square.submatrix(first, first, len, len));
        Self { l, u, pivots: &self.pivots[first..first + len], ..self }
    }
}

impl<T: Scalar> Below<'_, T> {
    pub fn eliminate(self, corner: Corner<T>) {
        let (rows, width) = self.lower.shape();
        if rows >= FEW_ROWS && rows * (width * T::PARTS).pow(2) > SPLIT_ABOVE {
            let cut = (rows / 2).next_multiple_of(24);
            let (l, u) = (self.lower.split_at_row_mut(cut), self.upper.split_at_row_mut(cut));
            threads::join(
                || Below { lower: l.0, upper: u.0 }.eliminate(corner),
                || Below { lower: l.1, upper: u.1 }.eliminate(corner),
            );
        } else if width <= NARROW {
            vectorized(
                #[inline(always)]
                || self.eliminate_narrow(corner),
            );
        } else {
            self.eliminate_by_halves(corner);
        }
    }

    fn eliminate_by_halves(self, corner: Corner<T>) {
        let half = halfway(corner.pivots.len());
        let rest = corner.pivots.len() - half;
        let (mut l_done, mut lower) = self.lower.split_at_col_mut(half);
        let (mut u_done, mut upper) = self.upper.split_at_col_mut(half);
        Below { lower: l_done.rb_mut(), upper: u_done.rb_mut() }.eliminate(corner.part(0, half));
        let product = Product { accumulate: Accum::Add, lower_only: false };
        product.subtract(lower.rb_mut(), l_done.rb(), corner.u.submatrix(half, 0, rest, half));
        if !corner.symmetric {
            product.subtract(upper.rb_mut(), u_done.rb(), corner.l.submatrix(half, 0, rest, half));
        }
        Below { lower, upper }.eliminate(corner.part(half, rest));
    }

    #[inline(always)]
    fn eliminate_narrow(mut self, corner: Corner<T>) {
        for (j, &pivot) in corner.pivots.iter().enumerate() {
            let (l_done, l) = split_off_column(self.lower.rb_mut(), j);
            let (u_done, u) = split_off_column(self.upper.rb_mut(), j);
            subtract_columns(l, j, |c| (column(l_done, c), corner.u[(j, c)]));
            if !corner.symmetric {
                subtract_columns(u, j, |c| (column(u_done, c), corner.l[(j, c)]));
            }
            finish_column(l, u, pivot, corner.symmetric);
        }
    }
}

#[inline(always)]
fn column<T>(matrix: MatRef<'_, T>, j: usize) -> &[T] {
    matrix.col(j).try_as_col_major().expect("panels are column-major").as_slice()
}

/// The columns before j, and column j.
#[inline(always)]
fn split_off_column<T>(matrix: MatMut<'_, T>, j: usize) -> (MatRef<'_, T>, &mut [T]) {
    let (before, rest) = matrix.split_at_col_mut(j);
    let own = rest.col_mut(0).try_as_col_major_mut().expect("panels are column-major");
    (before.into_const(), own.as_slice_mut())
}

/// Where a panel of this width is cut in two.
pub(super) fn halfway(width: usize) -> usize {
    (width / 2).next_multiple_of(NARROW)
}

/// `target −= Σ column · weight`, over the first `count` terms.
#[inline(always)]
pub(super) fn subtract_columns<'a, T: Scalar>(
    target: &mut [T],
    count: usize,
    term: impl Fn(usize) -> (&'a [T], T),
) {
    let len = target.len();
    for pair in 0..count / 2 {
        let ((x, a), (y, b)) = (term(2 * pair), term(2 * pair + 1));
        let (x, y) = (&x[..len], &y[..len]);
        for i in 0..len {
            target[i] -= x[i] * a + y[i] * b;
        }
    }
    if count % 2 == 1 {
        let (x, a) = term(count - 1);
        target.iter_mut().zip(x).for_each(|(entry, &x)| *entry -= x * a);
    }
}

/// Turns a column of `L D` into one of L. In a symmetric front, that of `U D` is a copy.
#[inline(always)]
pub(super) fn finish_column<T: Scalar>(l: &mut [T], u: &mut [T], reciprocal: T, symmetric: bool) {
    if symmetric {
        u.copy_from_slice(l);
    }
    if T::Part::IS_SINGLE {
        // The matrix is then equilibrated, so `U D` has the scale of U.
        u.iter_mut().for_each(|entry| *entry = entry.flushed());
    }
    scale(l, reciprocal);
}

#[inline(always)]
fn scale<T: Scalar>(column: &mut [T], factor: T) {
    column.iter_mut().for_each(|entry| *entry = (*entry * factor).flushed());
}
