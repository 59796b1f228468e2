//! How far a computed solution is from solving `M x = b`, with `M = A + σE`.

use crate::lanes::{MAX_LANES, add_scaled, padded, rough_reciprocal, track_largest};
use crate::panel::Panel;
use crate::scalar::Double;
use crate::simd::Simd;
use crate::support::{STRETCH, live_stretches};
use crate::{PencilRows, Result, threads, with_lanes};
use std::ops::Range;

/// A backward error above this is refined.
pub const REFINE_ABOVE: f64 = 4e-15;
/// One that refinement leaves above this calls for a better factorization.
pub(crate) const ACCEPTABLE: f64 = 5e-14;
const MOST_CORRECTIONS: usize = 6;

/// `M x = b`, for rows of `width` numbers.
#[derive(Clone, Copy)]
pub(crate) struct Equation<'a, T> {
    pub matrix: PencilRows<'a>,
    pub shift: T,
    pub b: Panel<'a>,
    pub width: usize,
}

impl<T: Double> Equation<'_, T> {
    /// The largest `‖b − M x‖∞ / ‖ |M| |x| + |b| ‖∞` over the columns, with the rows as they are
    /// and equilibrated, so that neither large rows nor large columns can hide an error.
    /// Infinite if x is not finite. Stores `b − M x` in `residual`, if given.
    pub fn error(self, x: &[f64], residual: Option<&mut [f64]>) -> f64 {
        let Self { matrix, b, width, .. } = self;
        let (n, is_live) = (b.block.rows, matrix.reach(&live_stretches(x, width)));
        let share = matrix.rows_per_task();
        let mut residuals = residual.map(|values| values.chunks_mut(share * width));
        let task = |first: usize| {
            (first..n.min(first + share), residuals.as_mut().and_then(Iterator::next))
        };
        let found = threads::map((0..n).step_by(share).map(task).collect(), |(rows, residual)| {
            with_lanes!(width, [1 2 3 4 5 6 7 8], N, simd => {
                let residual = residual.map(|values| values.as_chunks_mut().0);
                kernel::<T, N>(simd, self, x.as_chunks().0, (rows, &is_live), residual)
            })
        });
        let mut largest = Largest::default();
        for part in found {
            let Some(part) = part else { return f64::INFINITY };
            for (total, part) in largest.as_flattened_mut().iter_mut().zip(part.as_flattened()) {
                track_largest(total, part);
            }
        }
        let ([errors, sizes], mut worst) = (largest, 0.0f64);
        for (error, size) in errors.iter().zip(&sizes) {
            for (error, size) in error.chunks(T::PARTS).zip(size.chunks(T::PARTS)) {
                // A zero column gives 0/0, which `max` ignores.
                worst = worst.max(error.iter().sum::<f64>() / size.iter().sum::<f64>());
            }
        }
        worst
    }

    /// Lets `correct` add `M⁻¹ residual` to x while that leaves at most `slowest_rate` of the error.
    /// `residual` and `error` are those of x as it comes. Returns the error reached.
    pub fn refine(
        self,
        x: &mut [f64],
        (residual, mut error): (&mut [f64], f64),
        slowest_rate: f64,
        mut correct: impl FnMut(&mut [f64], &[f64]) -> Result<()>,
    ) -> Result<f64> {
        for _ in 0..MOST_CORRECTIONS {
            correct(x, residual)?;
            let previous = std::mem::replace(&mut error, self.error(x, Some(residual)));
            if error <= REFINE_ABOVE || error > slowest_rate * previous {
                break;
            }
        }
        Ok(error)
    }
}

/// `[|b − M x|, |M| |x| + |b|]` at their largest, each as it is and equilibrated, for each lane.
type Largest = [[[f64; MAX_LANES]; 2]; 2];

/// For some rows, of which `residual` holds only these. `None` if x is not finite.
#[inline(always)]
fn kernel<T: Double, const N: usize>(
    simd: impl Simd,
    Equation { matrix, shift, b, .. }: Equation<T>,
    x: &[[f64; N]],
    (rows, is_live): (Range<usize>, &[bool]),
    mut residual: Option<&mut [[f64; N]]>,
) -> Option<Largest> {
    let (mut errors, mut sizes) = ([[0.0; N]; 2], [[0.0; N]; 2]);
    let (mut not_finite, first) = ([0.0; N], rows.start);
    for (rows, b_is_zero) in b.stretches(rows) {
        if b_is_zero && !is_live[rows.start / STRETCH] {
            if let Some(residual) = &mut residual {
                residual[rows.start - first..rows.end - first].fill([0.0; N]);
            }
            continue;
        }
        for row in rows {
            matrix.look_ahead::<N>(row, x.as_flattened(), (N, 0));
            let mut r = b.row::<N>(row);
            let (mut size, mut row_norm) = (r.map(f64::abs), 0.0);
            for (column, [a, e]) in matrix.row(row) {
                let entry = shift.shifted(a, e);
                (-entry).add_product(simd, &mut r, &x[column]);
                simd.add_scaled(&mut size, entry.size(), &x[column].map(f64::abs));
                row_norm += entry.size();
            }
            let weight = rough_reciprocal(row_norm);
            track_largest(&mut errors[0], &r);
            track_largest(&mut sizes[0], &size);
            track_largest(&mut errors[1], &r.map(|value| value * weight));
            track_largest(&mut sizes[1], &size.map(|value| value * weight));
            add_scaled(&mut not_finite, 0.0, &size);
            if let Some(residual) = &mut residual {
                residual[row - first] = r;
            }
        }
    }
    let is_finite = !not_finite.iter().any(|value| value.is_nan());
    is_finite.then(|| [errors.map(padded), sizes.map(padded)])
}
