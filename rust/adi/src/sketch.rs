//! A seeded random map Θ from n rows to at most 2,048, which nearly keeps the length of every
//! vector in a subspace of much smaller dimension. Norms, Ritz values and the check of the true
//! residual then cost nothing that grows with n.
//!
//! Each row goes, with a random sign, to one bucket in each of two halves. Runs of consecutive
//! rows go to consecutive buckets, so that the work streams. For small n, Θ is the identity.

use uadi_sparse::lanes::add_scaled;
use uadi_sparse::support::STRETCH;

const BUCKETS: usize = 1024;
/// The rows that share one offset and one word of signs.
const RUN: usize = 32;
const _: () = assert!(STRETCH.is_multiple_of(RUN));

pub(crate) fn height(n: usize) -> usize {
    n.min(2 * BUCKETS)
}

/// The SplitMix64 hash.
#[inline(always)]
fn random_bits(counter: usize) -> u64 {
    let mut bits = (counter as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Θ times K matrices of N columns at once, whose rows `row` is asked for once each, in order,
/// except in the stretches that `is_live` rules out, where they are zero.
#[inline(always)]
pub(crate) fn apply<const N: usize, const K: usize>(
    n: usize,
    is_live: impl Fn(usize) -> bool,
    mut row: impl FnMut(usize) -> [[f64; N]; K],
) -> Vec<[[f64; N]; K]> {
    const WEIGHTS: [f64; 2] = [std::f64::consts::FRAC_1_SQRT_2, -std::f64::consts::FRAC_1_SQRT_2];
    let mut sums = vec![[[0.0; N]; K]; 2 * BUCKETS];
    let is_identity = height(n) == n;
    for (run, first) in (0..n).step_by(RUN).enumerate() {
        if !is_live(first / STRETCH) {
            continue;
        }
        let bits = [random_bits(2 * run), random_bits(2 * run + 1)];
        for i in 0..RUN.min(n - first) {
            let values = row(first + i);
            if is_identity {
                sums[first + i] = values;
                continue;
            }
            for half in 0..2 {
                let bucket = half * BUCKETS + ((bits[half] >> RUN) as usize + i) % BUCKETS;
                let weight = WEIGHTS[(bits[half] >> i) as usize & 1];
                for matrix in 0..K {
                    add_scaled(&mut sums[bucket][matrix], weight, &values[matrix]);
                }
            }
        }
    }
    sums.truncate(height(n));
    sums
}
