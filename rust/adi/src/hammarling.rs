//! The square root of a small Gramian, by Hammarling's method: ADI with the poles as shifts, each
//! along the one direction that removes it. The Gramian is never formed, so its small singular
//! values keep their digits.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par, Scale};
use uadi_sparse::c64;
use uadi_sparse::lanes::vectorized;

/// A row of the residual factor below this is taken to be zero.
const NEGLIGIBLE: f64 = 1e-280;

/// U with `T U U* + U U* T* + B B* = 0`, for a stable, upper triangular T.
pub fn gramian_root(t: &Mat<c64>, mut residual: Mat<c64>) -> Mat<c64> {
    let (mut u, one) = (Mat::<c64>::zeros(t.nrows(), t.nrows()), c64::ONE);
    for k in (0..t.nrows()).rev() {
        let (pole, size) = (t[(k, k)], residual.row(k).norm_l2());
        let gain = (-2.0 * pole.re).sqrt();
        let corner = c64::from(size / gain);
        u[(k, k)] = corner;
        if size <= NEGLIGIBLE {
            continue;
        }
        let direction = residual.subrows(k, 1) * Scale(c64::from(gain / size));
        let column = &mut u.col_as_slice_mut(k)[..k];
        let source = residual.subrows(0, k) * direction.adjoint();
        for (i, entry) in column.iter_mut().enumerate() {
            *entry = -(source[(i, 0)] + t[(i, k)] * corner);
        }
        solve_shifted(t, pole.conj(), column);
        let column = MatRef::from_column_major_slice(column, k, 1);
        matmul(residual.subrows_mut(0, k), Accum::Add, column, &direction, -one, Par::Seq);
    }
    u
}

/// `x ← (T + shift)⁻¹ x`, with as much of T as x is long.
fn solve_shifted(t: &Mat<c64>, shift: c64, x: &mut [c64]) {
    vectorized(
        #[inline(always)]
        || {
            for j in (0..x.len()).rev() {
                let (column, (above, rest)) = (t.col_as_slice(j), x.split_at_mut(j));
                // Scaled, so that the square in the quotient neither overflows nor underflows.
                let scale = (column[j] + shift).l1_norm().recip();
                let known = rest[0] * scale / ((column[j] + shift) * scale);
                rest[0] = known;
                above.iter_mut().zip(column).for_each(|(x, entry)| *x -= entry * known);
            }
        },
    );
}
