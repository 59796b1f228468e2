//! A seeded random map Θ from n rows to at most 2,048, which nearly keeps the length of every
//! vector in a subspace of much smaller dimension. Norms, Ritz values and the check of the true
//! residual then cost nothing that grows with n.
//!
//! Each row goes, with a random sign, to one bucket in each of two halves. Runs of consecutive
//! rows go to consecutive buckets, so that the work streams. For small n, Θ is the identity.

use faer::Mat;
use std::f64::consts::FRAC_1_SQRT_2;
use std::ops::Range;
use uadi_sparse::lanes::{add_scaled, copy_columns, panels};
use uadi_sparse::simd::Simd;
use uadi_sparse::support::STRETCH;
use uadi_sparse::{Rows, with_lanes};

const BUCKETS: usize = 1024;
/// The rows that share one offset and one word of signs.
pub(crate) const RUN: usize = 32;
/// A run that passes the end of a half goes on in spare buckets, which wrap round at the end.
const HALF: usize = BUCKETS + RUN;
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

/// `Θ x`
pub fn sketch_of(x: Rows) -> Mat<f64> {
    sketch_in_order(x, None)
}

/// The same for rows that stand for those which `order` names.
pub(crate) fn sketch_in_order(x: Rows, order: Option<&[u32]>) -> Mat<f64> {
    let mut out = Mat::zeros(height(x.rows), x.width);
    for (first, width) in panels(x.width) {
        let lanes = width.next_power_of_two();
        let [sums] = with_lanes!(lanes, [1 2 4 8], N, simd => {
            apply::<N, 1>(simd, (0..x.rows, x.rows), order, |_| true, #[inline(always)] |rows, [run]| {
                let source = &x.values[rows.start * x.width..rows.end * x.width];
                copy_columns((source, x.width, first), (run.as_flattened_mut(), N, 0), width);
            })
        });
        let sketch = Mat::from_fn(out.nrows(), width, |i, j| sums[i * lanes + j]);
        out.subcols_mut(first, width).copy_from(sketch);
    }
    out
}

/// What `rows` add to Θ times K matrices of n rows and N columns, by rows. They begin with a stretch.
/// `fill` is asked for each run of them, except in the stretches that `is_live` rules out as zero.
/// With an `order`, they stand for the original rows that it names.
#[inline(always)]
pub(crate) fn apply<const N: usize, const K: usize>(
    simd: impl Simd,
    (rows, n): (Range<usize>, usize),
    order: Option<&[u32]>,
    is_live: impl Fn(usize) -> bool,
    mut fill: impl FnMut(Range<usize>, &mut [[[f64; N]; RUN]; K]),
) -> [Vec<f64>; K] {
    let is_identity = height(n) == n;
    let buckets = if is_identity { n + RUN } else { 2 * HALF };
    let mut room = vec![0.0; K * buckets * N + 8];
    // Buckets that straddle cache lines would cost every access twice.
    let skip = room.as_ptr().align_offset(64).min(8);
    let mut matrices = room[skip..].as_chunks_mut::<N>().0.chunks_exact_mut(buckets);
    let mut sums: [_; K] = std::array::from_fn(|_| matrices.next().expect("there is room for K"));
    let mut values = [[[0.0; N]; RUN]; K];
    for first in rows.clone().step_by(RUN) {
        if !is_live(first / STRETCH) {
            continue;
        }
        if first + RUN > rows.end {
            values = [[[0.0; N]; RUN]; K];
        }
        let run = first..rows.end.min(first + RUN);
        fill(run.clone(), &mut values);
        match order {
            None if is_identity => {
                (0..K).for_each(|k| sums[k][first..first + RUN].copy_from_slice(&values[k]));
            }
            Some(order) if is_identity => {
                for (i, &row) in order[run].iter().enumerate() {
                    (0..K).for_each(|k| sums[k][row as usize] = values[k][i]);
                }
            }
            None => add_run(simd, first / RUN, &values, &mut sums),
            Some(order) => add_scattered(simd, &order[run], &values, &mut sums),
        }
    }
    sums.map(|sums| {
        if is_identity {
            return sums[..n].as_flattened().to_vec();
        }
        for (half, i) in (0..2).flat_map(|half| (0..RUN).map(move |i| (half * HALF, i))) {
            let spare = sums[half + BUCKETS + i];
            add_scaled(&mut sums[half + i], 1.0, &spare);
        }
        [0, HALF].map(|first| sums[first..first + BUCKETS].as_flattened()).concat()
    })
}

/// The first bucket of a run of original rows in one half, and their signs in the lowest bits.
#[inline(always)]
fn destination(run: usize, half: usize) -> (usize, u64) {
    let bits = random_bits(2 * run + half);
    (half * HALF + (bits >> RUN) as usize % BUCKETS, bits)
}

#[inline(always)]
fn add_run<const N: usize, const K: usize>(
    simd: impl Simd,
    run: usize,
    values: &[[[f64; N]; RUN]; K],
    sums: &mut [&mut [[f64; N]]; K],
) {
    for half in 0..2 {
        let (bucket, signs) = destination(run, half);
        let weights = weights::<N>(signs);
        for k in 0..K {
            let buckets = sums[k][bucket..bucket + RUN].as_flattened_mut().as_chunks_mut::<8>().0;
            let [weights, values] = [&weights, &values[k]].map(|x| x.as_flattened().as_chunks().0);
            for i in 0..RUN * N / 8 {
                buckets[i] = simd.mul_add(weights[i], values[i], buckets[i]);
            }
        }
    }
}

#[inline(always)]
fn add_scattered<const N: usize, const K: usize>(
    simd: impl Simd,
    rows: &[u32],
    values: &[[[f64; N]; RUN]; K],
    sums: &mut [&mut [[f64; N]]; K],
) {
    for (i, &row) in (0..RUN).zip(rows) {
        let (run, place) = (row as usize / RUN, row as usize % RUN);
        for half in 0..2 {
            let (bucket, signs) = destination(run, half);
            let weight = f64::from_bits(FRAC_1_SQRT_2.to_bits() | (signs >> place) << 63);
            for k in 0..K {
                simd.add_scaled(&mut sums[k][bucket + place], weight, &values[k][i]);
            }
        }
    }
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
