//! How a front's part of L, or of U, is stored: in strips of four columns, each by rows, without
//! the diagonal or anything above it. A substitution then reads a factor as one stream.

use crate::scalar::Scalar;
use crate::threads;
use std::ops::Range;

pub(super) const WIDTH: usize = 4;
/// Fewer entries than this are packed by one thread.
const SMALLEST_SHARE: usize = 1 << 15;

/// Calls `$kernel` with one more constant, the `$width` of a strip.
macro_rules! by_width {
    ($width:expr, $kernel:ident::<$($known:tt),*>($($argument:expr),*)) => {
        match $width {
            1 => $kernel::<$($known,)* 1>($($argument),*),
            2 => $kernel::<$($known,)* 2>($($argument),*),
            3 => $kernel::<$($known,)* 3>($($argument),*),
            _ => $kernel::<$($known,)* 4>($($argument),*),
        }
    };
}
pub(super) use by_width;

/// The entries below the diagonal in the first so many columns of a front.
#[inline(always)]
pub(super) const fn entries(columns: usize, height: usize) -> usize {
    columns * height - columns * (columns + 1) / 2
}

/// Where the entry (row, column) of a strip stands, for a row beside its diagonal.
#[inline(always)]
pub(super) const fn in_corner(row: usize, column: usize) -> usize {
    entries(row, row) + column
}

/// Stores some columns of a column-major panel, each times its entry of `scales`, if there are any.
pub(super) fn pack<T: Scalar>(
    (panel, height): (&[T], usize),
    columns: Range<usize>,
    scales: Option<&[T]>,
    out: &mut [T],
) {
    if out.len() > 2 * SMALLEST_SHARE && columns.len() > 2 * WIDTH {
        let middle = columns.start + (columns.len() / 2).next_multiple_of(WIDTH);
        let (left, right) =
            out.split_at_mut(entries(middle - columns.start, height - columns.start));
        threads::join(
            || pack((panel, height), columns.start..middle, scales, left),
            || pack((panel, height), middle..columns.end, scales, right),
        );
        return;
    }
    crate::lanes::vectorized(
        #[inline(always)]
        || {
            for j in columns.clone().step_by(WIDTH) {
                let strip = &mut out[entries(j - columns.start, height - columns.start)..];
                let (source, scales) = (&panel[j * height + j..], scales.map(|all| &all[j..]));
                by_width!(
                    columns.end - j,
                    pack_strip::<T>(source, height, height - j, scales, strip)
                );
            }
        },
    );
}

#[inline(always)]
fn pack_strip<T: Scalar, const C: usize>(
    source: &[T],
    stride: usize,
    height: usize,
    scales: Option<&[T]>,
    strip: &mut [T],
) {
    let (corner, below) = strip[..entries(C, height)].split_at_mut(entries(C, C));
    let rows = &mut below.as_chunks_mut::<C>().0[..height - C];
    let (mut columns, mut factors) = ([&source[..0]; C], [T::unit(); C]);
    for c in 0..C {
        columns[c] = &source[c * stride + C..][..rows.len()];
        factors[c] = scales.map_or(T::unit(), |scales| scales[c]);
        for row in c + 1..C {
            corner[in_corner(row, c)] = (source[c * stride + row] * factors[c]).flushed();
        }
    }
    for (i, row) in rows.iter_mut().enumerate() {
        for c in 0..C {
            let entry = columns[c][i];
            row[c] = if scales.is_some() { (entry * factors[c]).flushed() } else { entry };
        }
    }
}
