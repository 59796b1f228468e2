//! From a solution x to the new columns v: `g x` for a real shift, and
//! `g [Re x + δ Im x, √(1 + δ²) Im x]` with `δ = a/b` for a pair.

use crate::Shift;
use uadi_sparse::lanes::vectorized;

/// Columns beyond this size are refused: their squares would overflow.
const LARGEST_ENTRY: f64 = 1e150;

/// Turns rows of x into those of v. Returns whether v is in range.
pub(crate) fn make_real(shift: Shift, x: &mut [f64], width: usize) -> bool {
    vectorized(
        #[inline(always)]
        || {
            match width {
                _ if !shift.is_pair() => {}
                2 => split_pairs(shift, x, &mut [0.0; 1]),
                4 => split_pairs(shift, x, &mut [0.0; 2]),
                8 => split_pairs(shift, x, &mut [0.0; 4]),
                _ => split_pairs(shift, x, &mut vec![0.0; width / 2]),
            }
            let gain = shift.gain();
            x.iter_mut().fold(true, |in_range, entry| {
                *entry *= gain;
                in_range & (entry.abs() <= LARGEST_ENTRY)
            })
        },
    )
}

/// `second` is room for the second half of a row.
#[inline(always)]
fn split_pairs(shift: Shift, x: &mut [f64], second: &mut [f64]) {
    let (m, delta) = (second.len(), shift.value().re / shift.value().im);
    let stretch = delta.hypot(1.0);
    for row in x.chunks_exact_mut(2 * m) {
        for j in 0..m {
            let (re, im) = (row[2 * j], row[2 * j + 1]);
            (row[j], second[j]) = (re + delta * im, stretch * im);
        }
        row[m..].copy_from_slice(second);
    }
}
