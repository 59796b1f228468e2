//! The dense work inside one large front.

use super::below::{Below, Corner, NARROW, finish_column, halfway, subtract_columns};
use super::product::{Product, SPLIT_ABOVE};
use crate::lanes::vectorized;
use crate::scalar::Scalar;
use crate::{Error, Result};
use faer::reborrow::*;
use faer::{Accum, MatMut, MatRef};
use num_traits::Float;

/// Up to this width the products in a panel are too small to split, so threads take its rows.
const SHARED_BY_ROWS: usize = 96;

/// The columns of L and of `U D` in one front, both column-major.
pub(super) struct Panels<'a, T> {
    pub lower: &'a mut [T],
    /// For a symmetric front this is scratch, and is filled here with `L D`.
    pub upper: &'a mut [T],
    /// `D⁻¹`
    pub pivots: &'a mut [T],
    pub height: usize,
    pub symmetric: bool,
}

impl<T: Scalar> Panels<'_, T> {
    /// Eliminates all pivots, and writes `−L₂₁ D U₂₁'` over `update`.
    pub fn eliminate(&mut self, update: &mut [T]) -> Result<()> {
        let (k, r) = (self.pivots.len(), self.height - self.pivots.len());
        self.eliminate_columns(0, k, self.height)?;
        let below = |panel| MatRef::from_column_major_slice(panel, self.height, k).subrows(k, r);
        let update = MatMut::from_column_major_slice_mut(update, r, r);
        let product = Product { accumulate: Accum::Replace, lower_only: self.symmetric };
        product.subtract(update, below(self.lower), below(self.upper));
        Ok(())
    }

    /// In the rows above `bottom`. Recursive halving puts nearly all arithmetic in matrix products.
    fn eliminate_columns(&mut self, first: usize, end: usize, bottom: usize) -> Result<()> {
        let products = (bottom - end) * ((end - first) * T::PARTS).pow(2) / 2;
        if end - first <= SHARED_BY_ROWS && products > SPLIT_ABOVE / 2 {
            self.eliminate_columns(first, end, end)?;
            self.eliminate_below(first, end, bottom);
            return Ok(());
        }
        if end - first <= NARROW {
            return vectorized(
                #[inline(always)]
                || self.eliminate_narrow(first, end, bottom),
            );
        }
        let middle = first + halfway(end - first);
        self.eliminate_columns(first, middle, bottom)?;

        let (height, k) = (self.height, self.pivots.len());
        let halves = |panel| {
            let rows = MatMut::from_column_major_slice_mut(panel, height, k).submatrix_mut(
                middle,
                first,
                bottom - middle,
                end - first,
            );
            let (done, rest) = rows.split_at_col_mut(middle - first);
            (done.into_const(), rest)
        };
        let ((l_done, l_rest), (u_done, u_rest)) = (halves(self.lower), halves(self.upper));
        let product = Product { accumulate: Accum::Add, lower_only: true };
        product.subtract(l_rest, l_done, u_done.subrows(0, end - middle));
        if !self.symmetric {
            product.subtract(u_rest, u_done, l_done.subrows(0, end - middle));
        }
        self.eliminate_columns(middle, end, bottom)
    }

    /// The rows from `end` to `bottom`, once those above are done.
    fn eliminate_below(&mut self, first: usize, end: usize, bottom: usize) {
        let (height, k) = (self.height, self.pivots.len());
        let split = |panel| {
            let whole = MatMut::from_column_major_slice_mut(panel, height, k);
            let block = whole.submatrix_mut(first, first, bottom - first, end - first);
            let (corner, below) = block.split_at_row_mut(end - first);
            (corner.into_const(), below)
        };
        let ((l, lower), (u, upper)) = (split(self.lower), split(self.upper));
        let corner = Corner { l, u, pivots: &self.pivots[first..end], symmetric: self.symmetric };
        Below { lower, upper }.eliminate(corner);
    }

    #[inline(always)]
    fn eliminate_narrow(&mut self, first: usize, end: usize, bottom: usize) -> Result<()> {
        let height = self.height;
        for j in first..end {
            let (l_done, l) = self.lower[first * height..].split_at_mut((j - first) * height);
            let (u_done, u) = self.upper[first * height..].split_at_mut((j - first) * height);
            let (l, u) = (&mut l[j..bottom], &mut u[j..bottom]);
            subtract_columns(l, j - first, |c| (&l_done[c * height + j..], u_done[c * height + j]));
            if !self.symmetric {
                subtract_columns(u, j - first, |c| {
                    (&u_done[c * height + j..], l_done[c * height + j])
                });
            }
            self.pivots[j] = l[0].inverse();
            if !self.pivots[j].size().is_finite() {
                return Err(Error::Singular);
            }
            finish_column(&mut l[1..], &mut u[1..], self.pivots[j], self.symmetric);
        }
        Ok(())
    }
}
