//! Forward and back substitution through the fronts, a few columns of a panel at a time.

use super::Multifrontal;
use super::parts::Share;
use crate::lanes::{add_scaled, flushed, prefetch, times_j, vectorized};
use crate::scalar::{Row, Scalar};
use crate::sweep::Triangular;
use crate::threads;
use num_traits::{One, Zero};

/// The factor is fetched this many bytes ahead: its columns are too short for the hardware to see
/// the stream, above all backwards.
const AHEAD: usize = 1024;

/// Calls `$kernel::<T, N, C>` for the `$count` ≤ 4 columns that are left.
macro_rules! by_columns {
    ($count:expr, $kernel:ident($($argument:expr),*)) => {
        match $count {
            1 => $kernel::<T, N, 1>($($argument),*),
            2 => $kernel::<T, N, 2>($($argument),*),
            3 => $kernel::<T, N, 3>($($argument),*),
            _ => $kernel::<T, N, 4>($($argument),*),
        }
    };
}

/// How many columns fit the vector registers beside rows of N lanes.
const fn columns_at_once<T: Scalar, const N: usize>() -> usize {
    if N * size_of::<T>() > 64 { 2 } else { 4 }
}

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
        x: &mut [Row<T, N>],
        scratch: &mut [Row<T, N>],
        floor: &Row<T, N>,
    ) {
        self.up_from(Share { part: &self.whole, x, border: &mut [] }, scratch, lower, floor);
    }

    fn backward<T: Scalar, const N: usize>(
        &self,
        upper: &[T],
        pivots: &[T],
        x: &mut [Row<T, N>],
        scratch: &mut [Row<T, N>],
        floor: &Row<T, N>,
    ) {
        let share = Share { part: &self.whole, x, border: &mut [] };
        self.down_from(share, scratch, (upper, pivots), floor);
    }
}

impl Multifrontal {
    /// Forward substitution in a subtree. Its border gets what is to be added to the rows above.
    fn up_from<T: Scalar, const N: usize>(
        &self,
        mut share: Share<Row<T, N>>,
        scratch: &mut [Row<T, N>],
        lower: &[T],
        floor: &Row<T, N>,
    ) {
        threads::map(share.divide(scratch), |(below, room)| {
            self.up_from(below, room, lower, floor)
        });
        share.border.fill([T::Part::zero(); N]);
        vectorized(
            #[inline(always)]
            || self.forward_in_part(share, scratch, lower, floor),
        );
    }

    #[inline(always)]
    fn forward_in_part<T: Scalar, const N: usize>(
        &self,
        mut share: Share<Row<T, N>>,
        scratch: &mut [Row<T, N>],
        lower: &[T],
        floor: &Row<T, N>,
    ) {
        let (part, step) = (share.part, columns_at_once::<T, N>());
        for (_, places, border, _) in part.rooms(scratch) {
            share.pair(
                places,
                border,
                #[inline(always)]
                |row, sum| add_scaled(row, One::one(), sum),
            );
        }
        for (index, places) in &part.fronts {
            let front = &self.fronts[*index];
            let (k, height, panel) = (front.pivots.len(), front.height(), &lower[front.panel()]);
            let (local, first) = (&mut scratch[..height], front.pivots.start - part.pivots.start);
            local[..k].copy_from_slice(&share.x[first..first + k]);
            share.pair(places, &mut local[k..], |row, local| *local = *row);
            for j in (0..k).step_by(step) {
                let columns = &panel[j * height + j..];
                by_columns!(step.min(k - j), push_down(columns, height, &mut local[j..], floor));
            }
            share.x[first..first + k].copy_from_slice(&local[..k]);
            share.pair(places, &mut local[k..], |row, local| *row = *local);
        }
    }

    /// Back substitution in a subtree, whose border holds the solution in the rows above.
    fn down_from<T: Scalar, const N: usize>(
        &self,
        mut share: Share<Row<T, N>>,
        scratch: &mut [Row<T, N>],
        factors: (&[T], &[T]),
        floor: &Row<T, N>,
    ) {
        let own = Share { part: share.part, x: &mut *share.x, border: &mut *share.border };
        vectorized(
            #[inline(always)]
            || self.backward_in_part(own, scratch, factors, floor),
        );
        let parts = share.divide(scratch);
        threads::map(parts, |(below, room)| self.down_from(below, room, factors, floor));
    }

    #[inline(always)]
    fn backward_in_part<T: Scalar, const N: usize>(
        &self,
        mut share: Share<Row<T, N>>,
        scratch: &mut [Row<T, N>],
        (upper, pivots): (&[T], &[T]),
        floor: &Row<T, N>,
    ) {
        let (part, step) = (share.part, columns_at_once::<T, N>());
        for (index, places) in part.fronts.iter().rev() {
            let front = &self.fronts[*index];
            let (k, height, panel) = (front.pivots.len(), front.height(), &upper[front.panel()]);
            let (local, first) = (&mut scratch[..height], front.pivots.start - part.pivots.start);
            for (i, pivot) in pivots[front.pivots.clone()].iter().enumerate() {
                local[i] = pivot.product(&share.x[first + i]);
            }
            share.pair(places, &mut local[k..], |row, local| *local = *row);
            for j in (0..k).step_by(step).rev() {
                let columns = &panel[j * height + j..];
                by_columns!(step.min(k - j), pull_up(columns, height, &mut local[j..], floor));
            }
            share.x[first..first + k].copy_from_slice(&local[..k]);
        }
        for (_, places, border, _) in part.rooms(scratch) {
            share.pair(places, border, |row, copy| *copy = *row);
        }
    }
}

/// C columns of a panel, from the row of the first one's pivot down.
#[inline(always)]
fn split<T, const C: usize>(columns: &[T], height: usize, len: usize) -> [&[T]; C] {
    let mut split = [&columns[..0]; C];
    for c in 0..C {
        split[c] = &columns[c * height..][..len];
    }
    split
}

/// Solves for the first C rows of `x`, and takes their share out of the rest.
#[inline(always)]
fn push_down<T: Scalar, const N: usize, const C: usize>(
    columns: &[T],
    height: usize,
    x: &mut [Row<T, N>],
    floor: &Row<T, N>,
) {
    let (stream, ahead) = (columns, (C * height + AHEAD / size_of::<T>()) as isize);
    let columns = split::<T, C>(columns, height, x.len());
    let (mut known, mut rotated) = ([[T::Part::zero(); N]; C], [[T::Part::zero(); N]; C]);
    for c in 0..C {
        prefetch(stream, ahead + (C * c) as isize);
        let mut value = x[c];
        for earlier in 0..c {
            columns[earlier][c].add_product(&mut value, &known[earlier]);
        }
        x[c] = flushed(value, floor);
        known[c] = x[c].map(|lane| -lane);
        rotated[c] = times_j(&known[c]);
    }
    for i in C..x.len() {
        prefetch(stream, ahead + (C * i) as isize);
        let mut value = x[i];
        for c in 0..C {
            let (re, im) = columns[c][i].parts();
            add_scaled(&mut value, re, &known[c]);
            if T::COMPLEX {
                add_scaled(&mut value, im, &rotated[c]);
            }
        }
        x[i] = value;
    }
}

/// Solves for the first C rows of `x`, given the rest.
#[inline(always)]
fn pull_up<T: Scalar, const N: usize, const C: usize>(
    columns: &[T],
    height: usize,
    x: &mut [Row<T, N>],
    floor: &Row<T, N>,
) {
    let (stream, ahead) = (columns, -((AHEAD / size_of::<T>()) as isize));
    let columns = split::<T, C>(columns, height, x.len());
    // Sums with the real and the imaginary parts of U, joined only at the end.
    let (mut by_re, mut by_im) = ([[T::Part::zero(); N]; C], [[T::Part::zero(); N]; C]);
    for i in C..x.len() {
        prefetch(stream, ahead - (C * i) as isize);
        for c in 0..C {
            let (re, im) = columns[c][i].parts();
            add_scaled(&mut by_re[c], re, &x[i]);
            if T::COMPLEX {
                add_scaled(&mut by_im[c], im, &x[i]);
            }
        }
    }
    for c in (0..C).rev() {
        prefetch(stream, ahead - (C * c) as isize);
        let mut value = x[c];
        add_scaled(&mut value, -T::Part::one(), &by_re[c]);
        if T::COMPLEX {
            add_scaled(&mut value, -T::Part::one(), &times_j(&by_im[c]));
        }
        for later in c + 1..C {
            (-columns[c][later]).add_product(&mut value, &x[later]);
        }
        x[c] = flushed(value, floor);
    }
}
