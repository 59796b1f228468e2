//! Forward and back substitution through the fronts, a strip at a time.

use super::Multifrontal;
use super::parts::{Member, Share};
use super::strips::{WIDTH, by_width, entries, in_corner};
use crate::lanes::{add_scaled, flushed, prefetch};
use crate::scalar::{Row, Scalar};
use crate::simd::Simd;
use crate::sweep::Triangular;
use crate::{threads, with_simd};
use num_traits::{One, Zero};

/// The factor is fetched this many bytes ahead, since the hardware loses the stream at each page.
const AHEAD: usize = 2048;
/// And x this many rows ahead, which covers the near ancestors that a front reaches for.
const ROWS_AHEAD: isize = 96;

impl Triangular for Multifrontal {
    fn order(&self) -> Option<&[u32]> {
        Some(&self.order)
    }

    fn stored_entries(&self) -> usize {
        self.stored_entries
    }

    fn scratch_rows(&self) -> usize {
        self.whole.scratch_rows
    }

    fn forward<T: Scalar, const N: usize>(
        &self,
        lower: &[T],
        (x, is_live): (&mut [Row<T, N>], &mut [bool]),
        scratch: &mut [Row<T, N>],
        floor: &Row<T, N>,
    ) {
        is_live.fill(true);
        up_from(Share { part: &self.whole, x, border: &mut [] }, scratch, lower, floor);
    }

    fn backward<T: Scalar, const N: usize>(
        &self,
        (upper, pivots): (&[T], &[T]),
        (x, _): (&mut [Row<T, N>], &mut [bool]),
        scratch: &mut [Row<T, N>],
        floor: &Row<T, N>,
    ) {
        down_from(Share { part: &self.whole, x, border: &mut [] }, scratch, (upper, pivots), floor);
    }
}

/// Forward substitution in a subtree. Its border gets what is to be added to the rows above.
fn up_from<T: Scalar, const N: usize>(
    mut share: Share<Row<T, N>>,
    scratch: &mut [Row<T, N>],
    lower: &[T],
    floor: &Row<T, N>,
) {
    threads::map(share.divide(scratch), |(below, room)| up_from(below, room, lower, floor));
    share.border.fill([T::Part::zero(); N]);
    with_simd!(simd => {
        let (mut share, floor) = (share, *floor);
        for (_, places, border, _) in share.part.rooms(scratch) {
            share.pair(
                places,
                border,
                #[inline(always)]
                |row, sum| add_scaled(row, One::one(), sum),
            );
        }
        for front in &share.part.fronts {
            let k = front.pivots as usize;
            for j in (0..k).step_by(WIDTH) {
                by_width!(k - j, push_down::<T, N>(simd, &mut share, front, j, lower, &floor));
            }
        }
    });
}

/// Back substitution in a subtree, whose border holds the solution in the rows above.
fn down_from<T: Scalar, const N: usize>(
    mut share: Share<Row<T, N>>,
    scratch: &mut [Row<T, N>],
    (upper, pivots): (&[T], &[T]),
    floor: &Row<T, N>,
) {
    with_simd!(simd => {
        let mut own = Share { part: share.part, x: &mut *share.x, border: &mut *share.border };
        let (factors, floor) = ((upper, &pivots[own.part.pivots.clone()]), *floor);
        for front in own.part.fronts.iter().rev() {
            let k = front.pivots as usize;
            for j in (0..k.div_ceil(WIDTH)).rev().map(|strip| strip * WIDTH) {
                by_width!(k - j, pull_up::<T, N>(simd, &mut own, front, j, factors, &floor));
            }
        }
        for (_, places, border, _) in own.part.rooms(scratch) {
            own.pair(places, border, |row, copy| *copy = *row);
        }
    });
    let parts = share.divide(scratch);
    threads::map(parts, |(below, room)| down_from(below, room, (upper, pivots), floor));
}

/// The strip of the columns from j to j + C: its corner, and then its rows among the front's own
/// pivots, among the other pivots of the part, and in the border.
#[inline(always)]
fn strip<'a, T, const C: usize>(
    factor: &'a [T],
    front: &Member,
    j: usize,
    in_part: usize,
) -> (&'a [T], [&'a [[T; C]]; 3]) {
    let (k, height) = (front.pivots as usize, front.pivots as usize + front.places.len());
    let stored = &factor[front.offset + entries(j, height)..][..entries(C, height - j)];
    let (corner, below) = stored.split_at(entries(C, C));
    let (in_front, rest) = below.as_chunks().0.split_at(k - j - C);
    let (in_part, in_border) = rest.split_at(in_part);
    (corner, [in_front, in_part, in_border])
}

/// Solves for C rows of x, and takes their share out of the later ones.
#[inline(always)]
fn push_down<T: Scalar, const N: usize, const C: usize>(
    simd: impl Simd,
    share: &mut Share<Row<T, N>>,
    front: &Member,
    j: usize,
    lower: &[T],
    floor: &Row<T, N>,
) {
    let (own, above) = share.part.rows(&front.places);
    let (corner, [in_front, in_part, in_border]) = strip::<T, C>(lower, front, j, own.len());
    let (x, later) = share.x[front.first as usize + j..].split_at_mut(C);
    let mut known = [[T::Part::zero(); N]; C];
    for c in 0..C {
        prefetch(x, c as isize + ROWS_AHEAD);
        let mut value = x[c];
        for earlier in 0..c {
            corner[in_corner(c, earlier)].add_product(simd, &mut value, &known[earlier]);
        }
        value = flushed(value, floor);
        x[c] = value;
        (0..N).for_each(|lane| known[c][lane] = -value[lane]);
    }
    for (row, target) in in_front.iter().zip(later) {
        push(simd, row, &known, target);
    }
    for (row, &index) in in_part.iter().zip(own) {
        push(simd, row, &known, &mut share.x[index as usize]);
    }
    for (row, &index) in in_border.iter().zip(above) {
        push(simd, row, &known, &mut share.border[index as usize]);
    }
}

#[inline(always)]
fn push<T: Scalar, const N: usize, const C: usize>(
    simd: impl Simd,
    row: &[T; C],
    known: &[Row<T, N>; C],
    target: &mut Row<T, N>,
) {
    prefetch(row, (AHEAD / size_of::<T>()) as isize);
    T::add_combination(simd, target, row, known);
}

/// Solves for C rows of x, given the later ones. It reads the strip backwards, as it does the factor.
#[inline(always)]
fn pull_up<T: Scalar, const N: usize, const C: usize>(
    simd: impl Simd,
    share: &mut Share<Row<T, N>>,
    front: &Member,
    j: usize,
    (upper, pivots): (&[T], &[T]),
    floor: &Row<T, N>,
) {
    let (own, above) = share.part.rows(&front.places);
    let (corner, [in_front, in_part, in_border]) = strip::<T, C>(upper, front, j, own.len());
    let zero = T::Part::zero();
    let mut sums = Sums { by_column: [[[zero; N]; C]; 2], by_lane: [[zero; C]; N] };
    for (row, &index) in in_border.iter().zip(above).rev() {
        pull(simd, row, share.border[index as usize], &mut sums);
    }
    for (row, &index) in in_part.iter().zip(own).rev() {
        pull(simd, row, share.x[index as usize], &mut sums);
    }
    let first = front.first as usize + j;
    let ((x, later), pivots) = (share.x[first..].split_at_mut(C), &pivots[first..][..C]);
    for (row, source) in in_front.iter().zip(&later[..in_front.len()]).rev() {
        pull(simd, row, *source, &mut sums);
    }
    let mut known = [[T::Part::zero(); N]; C];
    for c in (0..C).rev() {
        prefetch(x, c as isize - ROWS_AHEAD);
        let mut value = pivots[c].product(&x[c]);
        let mut sum = sums.by_column[0][c];
        if by_lanes::<T, N, C>() {
            (0..N).for_each(|lane| sum[lane] = sums.by_lane[lane][c]);
        } else if sums_apart::<T, N>() {
            sum = simd.plus_times_j(sum, &sums.by_column[1][c]);
        }
        simd.add_scaled(&mut value, -T::Part::one(), &sum);
        for later in (c + 1..C).rev() {
            (-corner[in_corner(later, c)]).add_product(simd, &mut value, &known[later]);
        }
        known[c] = flushed(value, floor);
        x[c] = known[c];
    }
}

/// Those of a strip's columns with the lanes of x, in one of two layouts.
struct Sums<R, const N: usize, const C: usize> {
    by_column: [[[R; N]; C]; 2],
    by_lane: [[R; C]; N],
}

/// Whether a row of the strip fills a vector better than a row of x does.
const fn by_lanes<T: Scalar, const N: usize, const C: usize>() -> bool {
    !T::COMPLEX && C == WIDTH && N < WIDTH
}

/// Whether the registers have room for separate sums with the imaginary parts of U, which halves
/// the chain of dependent additions.
const fn sums_apart<T: Scalar, const N: usize>() -> bool {
    T::COMPLEX && N * size_of::<T::Part>() <= 32
}

#[inline(always)]
fn pull<T: Scalar, const N: usize, const C: usize>(
    simd: impl Simd,
    row: &[T; C],
    source: Row<T, N>,
    sums: &mut Sums<T::Part, N, C>,
) {
    prefetch(row, -((AHEAD / size_of::<T>()) as isize));
    if by_lanes::<T, N, C>() {
        let row = std::array::from_fn(|c| row[c].parts().0);
        for lane in 0..N {
            simd.add_scaled(&mut sums.by_lane[lane], source[lane], &row);
        }
        return;
    }
    let sums = &mut sums.by_column;
    for c in 0..C {
        if sums_apart::<T, N>() {
            let (re, im) = row[c].parts();
            simd.add_scaled(&mut sums[0][c], re, &source);
            simd.add_scaled(&mut sums[1][c], im, &source);
        } else {
            row[c].add_product(simd, &mut sums[0][c], &source);
        }
    }
}
