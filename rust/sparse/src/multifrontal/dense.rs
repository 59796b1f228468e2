//! The dense work inside one front.

use super::product::Product;
use crate::lanes::{Real, vectorized};
use crate::scalar::Scalar;
use crate::{Error, Result};
use faer::reborrow::*;
use faer::{Accum, MatMut, MatRef};
use num_traits::Float;

/// Panels up to this width are eliminated without matrix products.
const NARROW: usize = 8;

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
        self.eliminate_columns(0, k)?;
        let below = |panel| MatRef::from_column_major_slice(panel, self.height, k).subrows(k, r);
        let update = MatMut::from_column_major_slice_mut(update, r, r);
        let product = Product { accumulate: Accum::Replace, lower_only: self.symmetric };
        product.subtract(update, below(self.lower), below(self.upper));
        if !self.symmetric {
            vectorized(
                #[inline(always)]
                || {
                    for (j, column) in self.upper.chunks_exact_mut(self.height).enumerate() {
                        scale(&mut column[j + 1..], self.pivots[j]);
                    }
                },
            );
        }
        Ok(())
    }

    /// Recursive halving, so that nearly all arithmetic is in matrix products.
    fn eliminate_columns(&mut self, first: usize, end: usize) -> Result<()> {
        if end - first <= NARROW {
            return vectorized(
                #[inline(always)]
                || self.eliminate_narrow(first, end),
            );
        }
        let middle = first + ((end - first) / 2).next_multiple_of(NARROW);
        self.eliminate_columns(first, middle)?;

        let (height, k) = (self.height, self.pivots.len());
        let halves = |panel| {
            let rows = MatMut::from_column_major_slice_mut(panel, height, k).submatrix_mut(
                middle,
                first,
                height - middle,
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
        self.eliminate_columns(middle, end)
    }

    #[inline(always)]
    fn eliminate_narrow(&mut self, first: usize, end: usize) -> Result<()> {
        let height = self.height;
        for j in first..end {
            let (l_done, l) = self.lower[first * height..].split_at_mut((j - first) * height);
            let (u_done, u) = self.upper[first * height..].split_at_mut((j - first) * height);
            let (l, u) = (&mut l[j..height], &mut u[j..height]);
            subtract_columns(l, l_done, u_done, height);
            if self.symmetric {
                u.copy_from_slice(l);
            } else {
                subtract_columns(u, u_done, l_done, height);
            }
            if T::Part::IS_SINGLE {
                // The matrix is then equilibrated, so `U D` has the scale of U.
                u.iter_mut().for_each(|entry| *entry = entry.flushed());
            }
            self.pivots[j] = l[0].inverse();
            if !self.pivots[j].size().is_finite() {
                return Err(Error::Singular);
            }
            scale(&mut l[1..], self.pivots[j]);
        }
        Ok(())
    }
}

/// `target −= Σ weights[j, c] · columns[j.., c]`, where `target` is rows `j..` of a column.
#[inline(always)]
fn subtract_columns<T: Scalar>(target: &mut [T], columns: &[T], weights: &[T], height: usize) {
    let (len, j) = (target.len(), height - target.len());
    let mut start = j;
    while start + height < columns.len() {
        let (x, y) = (&columns[start..][..len], &columns[start + height..][..len]);
        let (a, b) = (weights[start], weights[start + height]);
        for i in 0..len {
            target[i] -= x[i] * a + y[i] * b;
        }
        start += 2 * height;
    }
    if start < columns.len() {
        let (x, a) = (&columns[start..][..len], weights[start]);
        for i in 0..len {
            target[i] -= x[i] * a;
        }
    }
}

#[inline(always)]
fn scale<T: Scalar>(column: &mut [T], factor: T) {
    column.iter_mut().for_each(|entry| *entry = (*entry * factor).flushed());
}
