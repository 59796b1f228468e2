//! Work shared between the threads of [`run`].

use crate::Result;
pub use crate::pool::{count, run};
use rayon::prelude::*;
use std::ops::Range;

/// Runs both, at the same time if there are threads for it.
pub fn join<A: Send, B: Send>(
    first: impl FnOnce() -> A + Send,
    second: impl FnOnce() -> B + Send,
) -> (A, B) {
    if count() > 1 { rayon::join(first, second) } else { (first(), second()) }
}

/// Calls `work` on parts of a column-major matrix, with the range of each part's columns.
/// A small matrix is one part.
pub(crate) fn by_columns<T: Send>(
    matrix: &mut [T],
    columns: Range<usize>,
    work: &(dyn Fn(&mut [T], Range<usize>) + Sync),
) {
    const LARGEST_PART: usize = 256 << 10;
    if size_of_val(matrix) <= LARGEST_PART || columns.len() < 2 {
        return work(matrix, columns);
    }
    let (half, height) = (columns.len() / 2, matrix.len() / columns.len());
    let ((left, right), middle) = (matrix.split_at_mut(half * height), columns.start + half);
    join(
        || by_columns(left, columns.start..middle, work),
        || by_columns(right, middle..columns.end, work),
    );
}

/// Applies `work` to every item, and stops at an error.
pub fn for_each<T: Send>(
    items: Vec<T>,
    work: impl Fn(T) -> Result<()> + Sync + Send,
) -> Result<()> {
    if count() > 1 && items.len() > 1 {
        items.into_par_iter().with_max_len(1).try_for_each(work)
    } else {
        items.into_iter().try_for_each(work)
    }
}

/// The outcome of `work` for every item, in order.
pub fn map<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> R + Sync + Send) -> Vec<R> {
    if count() > 1 && items.len() > 1 {
        items.into_par_iter().with_max_len(1).map(work).collect()
    } else {
        items.into_iter().map(work).collect()
    }
}

/// [`for_each`] for borrowed items.
pub fn for_each_of<T: Sync>(
    items: &[T],
    work: impl Fn(&T) -> Result<()> + Sync + Send,
) -> Result<()> {
    if count() > 1 && items.len() > 1 {
        items.par_iter().with_max_len(1).try_for_each(work)
    } else {
        items.iter().try_for_each(work)
    }
}
