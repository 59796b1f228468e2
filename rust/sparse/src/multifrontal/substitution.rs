//! Forward and back substitution through the fronts, a few columns of a panel at a time.

use super::Multifrontal;
use crate::lanes::{add_scaled, flushed, prefetch, times_j};
use crate::scalar::Scalar;
use crate::sweep::Triangular;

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
    if N * T::PARTS > 8 { 2 } else { 4 }
}

impl Triangular for Multifrontal {
    fn order(&self) -> Option<&[u32]> {
        Some(&self.order)
    }

    fn stored_entries(&self) -> usize {
        self.stored_entries
    }

    fn widest_front(&self) -> usize {
        self.widest_front
    }

    #[inline(always)]
    fn forward<T: Scalar, const N: usize>(
        &self,
        lower: &[T],
        x: &mut [[f64; N]],
        scratch: &mut [[f64; N]],
        floor: &[f64; N],
    ) {
        let step = columns_at_once::<T, N>();
        for front in &self.fronts {
            let (k, height, panel) = (front.pivots.len(), front.height(), &lower[front.panel()]);
            let (local, rows) = (&mut scratch[..height], &self.rows[front.rows.clone()]);
            local[..k].copy_from_slice(&x[front.pivots.clone()]);
            for (value, &row) in local[k..].iter_mut().zip(rows) {
                *value = x[row as usize];
            }
            for j in (0..k).step_by(step) {
                let columns = &panel[j * height + j..];
                by_columns!(step.min(k - j), push_down(columns, height, &mut local[j..], floor));
            }
            x[front.pivots.clone()].copy_from_slice(&local[..k]);
            for (value, &row) in local[k..].iter().zip(rows) {
                x[row as usize] = *value;
            }
        }
    }

    #[inline(always)]
    fn backward<T: Scalar, const N: usize>(
        &self,
        upper: &[T],
        pivots: &[T],
        x: &mut [[f64; N]],
        scratch: &mut [[f64; N]],
        floor: &[f64; N],
    ) {
        let step = columns_at_once::<T, N>();
        for front in self.fronts.iter().rev() {
            let (k, height, panel) = (front.pivots.len(), front.height(), &upper[front.panel()]);
            let local = &mut scratch[..height];
            for (value, pivot) in local.iter_mut().zip(front.pivots.clone()) {
                *value = pivots[pivot].product(&x[pivot]);
            }
            for (value, &row) in local[k..].iter_mut().zip(&self.rows[front.rows.clone()]) {
                *value = x[row as usize];
            }
            for j in (0..k).step_by(step).rev() {
                let columns = &panel[j * height + j..];
                by_columns!(step.min(k - j), pull_up(columns, height, &mut local[j..], floor));
            }
            x[front.pivots.clone()].copy_from_slice(&local[..k]);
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
    x: &mut [[f64; N]],
    floor: &[f64; N],
) {
    let (stream, ahead) = (columns, (C * height + AHEAD / size_of::<T>()) as isize);
    let columns = split::<T, C>(columns, height, x.len());
    let (mut known, mut rotated) = ([[0.0; N]; C], [[0.0; N]; C]);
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
    x: &mut [[f64; N]],
    floor: &[f64; N],
) {
    let (stream, ahead) = (columns, -((AHEAD / size_of::<T>()) as isize));
    let columns = split::<T, C>(columns, height, x.len());
    // Sums with the real and the imaginary parts of U, joined only at the end.
    let (mut by_re, mut by_im) = ([[0.0; N]; C], [[0.0; N]; C]);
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
        add_scaled(&mut value, -1.0, &by_re[c]);
        if T::COMPLEX {
            add_scaled(&mut value, -1.0, &times_j(&by_im[c]));
        }
        for later in c + 1..C {
            (-columns[c][later]).add_product(&mut value, &x[later]);
        }
        x[c] = flushed(value, floor);
    }
}
