//! How far a computed solution is from solving `M x = b`, with `M = A + σE`.

use crate::lanes::{add_scaled, track_largest};
use crate::panel::Panel;
use crate::scalar::Scalar;
use crate::{PencilRows, with_lanes};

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

/// `1 / x` to within an eighth, by negating the exponent: enough to equilibrate a row.
#[inline(always)]
fn rough_reciprocal(x: f64) -> f64 {
    f64::from_bits((2 * 1f64.to_bits()).saturating_sub(x.to_bits()))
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
            let weight = rough_reciprocal(row_norm);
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
