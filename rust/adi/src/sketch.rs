//! A seeded random map Θ from n rows to at most 2,048, which nearly keeps the length of every
//! vector in a subspace of much smaller dimension. Norms, Ritz values and the check of the true
//! residual then cost nothing that grows with n.
//!
//! Each row goes, with a random sign, to one bucket in each of two halves. Runs of consecutive
//! rows go to consecutive buckets, so that the work streams. For small n, Θ is the identity.

use std::f64::consts::FRAC_1_SQRT_2;
use std::ops::Range;
use uadi_sparse::lanes::add_scaled;
use uadi_sparse::support::STRETCH;

const BUCKETS: usize = 1024;
/// The rows that share one offset and one word of signs.
pub(crate) const RUN: usize = 32;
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

/// What `rows` add to Θ times K matrices of n rows and N columns. They begin with a stretch. `fill`
/// is asked for each run of them, except in the stretches that `is_live` rules out as zero.
#[inline(always)]
pub(crate) fn apply<const N: usize, const K: usize>(
    (rows, n): (Range<usize>, usize),
    is_live: impl Fn(usize) -> bool,
    mut fill: impl FnMut(Range<usize>, &mut [[[f64; N]; RUN]; K]),
) -> [Vec<[f64; N]>; K] {
    // A run that passes the end of a half goes on in spare buckets, which wrap round at the end.
    const HALF: usize = BUCKETS + RUN;
    let mut sums: [_; K] = std::array::from_fn(|_| vec![[0.0; N]; 2 * HALF]);
    let mut values = [[[0.0; N]; RUN]; K];
    let is_identity = height(n) == n;
    for first in rows.clone().step_by(RUN) {
        if !is_live(first / STRETCH) {
            continue;
        }
        if first + RUN > rows.end {
            values = [[[0.0; N]; RUN]; K];
        }
        fill(first..rows.end.min(first + RUN), &mut values);
        if is_identity {
            (0..K).for_each(|k| sums[k][first..first + RUN].copy_from_slice(&values[k]));
            continue;
        }
        for half in 0..2 {
            let bits = random_bits(2 * (first / RUN) + half);
            let bucket = half * HALF + (bits >> RUN) as usize % BUCKETS;
            let weights = weights::<N>(bits);
            for k in 0..K {
                let buckets = sums[k][bucket..bucket + RUN].as_flattened_mut();
                let (weights, values) = (weights.as_flattened(), values[k].as_flattened());
                for i in 0..RUN * N {
                    buckets[i] = weights[i].mul_add(values[i], buckets[i]);
                }
            }
        }
    }
    for sums in &mut sums {
        if !is_identity {
            for (half, i) in (0..2).flat_map(|half| (0..RUN).map(move |i| (half * HALF, i))) {
                let spare = sums[half + BUCKETS + i];
                add_scaled(&mut sums[half + i], 1.0, &spare);
            }
            sums.drain(BUCKETS..HALF);
        }
        sums.truncate(height(n));
    }
    sums
}

/// `±1/√2` for each row of a run, with the signs from the lowest bits.
#[inline(always)]
fn weights<const N: usize>(bits: u64) -> [[f64; N]; RUN] {
    let table: &[[[f64; N]; 4]; 16] = &const {
        let (mut table, mut i) = ([[[FRAC_1_SQRT_2; N]; 4]; 16], 0);
        while i < 64 {
            if (i / 4) >> (i % 4) & 1 == 1 {
                table[i / 4][i % 4] = [-FRAC_1_SQRT_2; N];
            }
            i += 1;
        }
        table
    };
    let mut weights = [[0.0; N]; RUN];
    for (i, four) in weights.as_chunks_mut::<4>().0.iter_mut().enumerate() {
        *four = table[(bits >> (4 * i)) as usize % 16];
    }
    weights
}
