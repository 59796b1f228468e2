//! How far a computed solution is from solving `M x = b`, with `M = A + σE`.

use crate::lanes::{add_scaled, track_largest};
use crate::scalar::Scalar;
use crate::support::{STRETCH, is_zero};
use crate::{PencilRows, Rows, with_lanes};
use std::ops::Range;

/// Some columns of a right-hand side, read as the scalar type of the factorization.
#[derive(Clone, Copy)]
pub(crate) struct Panel<'a> {
    pub block: Rows<'a>,
    /// In numbers of the solution, of which a complex entry has two.
    pub first: usize,
    /// Whether the block is real and the solution complex.
    pub widen: bool,
}

impl Panel<'_> {
    /// The stretches of rows, each with whether the block is zero there.
    #[inline(always)]
    pub fn stretches(&self) -> impl Iterator<Item = (Range<usize>, bool)> {
        let Rows { values, rows, width } = self.block;
        (0..rows).step_by(STRETCH).map(move |first| {
            let end = rows.min(first + STRETCH);
            (first..end, is_zero(&values[first * width..end * width]))
        })
    }

    #[inline(always)]
    pub fn row<const N: usize>(&self, row: usize) -> [f64; N] {
        let start = row * self.block.width;
        if !self.widen {
            return crate::lanes::load(self.block.values, start + self.first);
        }
        let real = &self.block.values[start + self.first / 2..][..N / 2];
        let mut lanes = [0.0; N];
        for entry in 0..N / 2 {
            lanes[2 * entry] = real[entry];
        }
        lanes
    }
}

/// The largest `‖b − M x‖∞ / ‖ |M| |x| + |b| ‖∞` over the columns, with the rows as they are and
/// with the rows equilibrated, so that neither large rows nor large columns can hide an error.
/// Infinite if x is not finite. Stores `b − M x` in `residual`, if given.
pub(crate) fn measure<T: Scalar>(
    matrix: PencilRows,
    shift: T,
    b: Panel,
    x: &[f64],
    width: usize,
    mut residual: Option<&mut [f64]>,
) -> f64 {
    with_lanes!(width, N => {
        let residual = residual.as_mut().map(|values| values.as_chunks_mut().0);
        kernel::<T, N>(matrix, shift, b, x.as_chunks().0, residual)
    })
}

#[inline(always)]
fn kernel<T: Scalar, const N: usize>(
    matrix: PencilRows,
    shift: T,
    b: Panel,
    x: &[[f64; N]],
    mut residual: Option<&mut [[f64; N]]>,
) -> f64 {
    let (mut errors, mut sizes) = ([[0.0; N]; 2], [[0.0; N]; 2]);
    let mut not_finite = [0.0; N];
    for ((rows, b_is_zero), is_live) in
        b.stretches().zip(matrix.live_stretches(x.as_flattened(), N))
    {
        if b_is_zero && !is_live {
            if let Some(residual) = &mut residual {
                residual[rows].fill([0.0; N]);
            }
            continue;
        }
        for row in rows {
            matrix.look_ahead::<N>(row, x.as_flattened(), (N, 0));
            let mut r = b.row::<N>(row);
            let (mut size, mut row_norm) = (r.map(f64::abs), 0.0);
            for (column, [a, e]) in matrix.row(row) {
                let entry = shift.shifted(a, e);
                (-entry).add_product(&mut r, &x[column]);
                add_scaled(&mut size, entry.size(), &x[column].map(f64::abs));
                row_norm += entry.size();
            }
            let weight = 1.0 / row_norm;
            track_largest(&mut errors[0], &r);
            track_largest(&mut sizes[0], &size);
            track_largest(&mut errors[1], &r.map(|value| value * weight));
            track_largest(&mut sizes[1], &size.map(|value| value * weight));
            add_scaled(&mut not_finite, 0.0, &size);
            if let Some(residual) = &mut residual {
                residual[row] = r;
            }
        }
    }
    if not_finite.iter().any(|value| value.is_nan()) {
        return f64::INFINITY;
    }
    let mut worst = 0.0f64;
    for (error, size) in errors.iter().zip(&sizes) {
        for (error, size) in error.chunks(T::PARTS).zip(size.chunks(T::PARTS)) {
            // A zero column gives 0/0, which `max` ignores.
            worst = worst.max(error.iter().sum::<f64>() / size.iter().sum::<f64>());
        }
    }
    worst
}
