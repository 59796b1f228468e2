//! Adding a child's update to its parent's front.

use crate::lanes::vectorized;
use crate::scalar::Scalar;
use std::ops::Range;

/// Places are tested for being consecutive in groups of this many.
const GROUP: usize = 8;
/// The side of a tile that is transposed inside the first-level cache.
const TILE: usize = 32;

/// A child's square update, and the rising places of its rows in the parent's front.
pub(super) struct Update<'a, T> {
    pub values: &'a [T],
    pub places: &'a [u32],
}

/// `target[places − skip] += source`
#[inline(always)]
fn scatter_add<T: Scalar>(target: &mut [T], places: &[u32], skip: usize, source: &[T]) {
    let (groups, rest) = places.as_chunks::<GROUP>();
    for (places, source) in groups.iter().zip(source.as_chunks::<GROUP>().0) {
        if (places[GROUP - 1] - places[0]) as usize == GROUP - 1 {
            let (run, source) = (&mut target[places[0] as usize - skip..][..GROUP], *source);
            (0..GROUP).for_each(|i| run[i] += source[i]);
        } else {
            (0..GROUP).for_each(|i| target[places[i] as usize - skip] += source[i]);
        }
    }
    for (&place, &value) in rest.iter().zip(&source[GROUP * groups.len()..]) {
        target[place as usize - skip] += value;
    }
}

impl<T: Scalar> Update<'_, T> {
    /// Its rows whose places lie in `wanted`.
    fn within(&self, wanted: Range<usize>) -> Range<usize> {
        let before = |end: usize| self.places.partition_point(|&place| (place as usize) < end);
        before(wanted.start)..before(wanted.end)
    }

    /// Adds to `target`, which is these columns of the parent's front from the row `top` down.
    pub fn add_columns(
        &self,
        target: &mut [T],
        columns: Range<usize>,
        top: usize,
        lower_only: bool,
    ) {
        let (&Self { values, places }, height) = (self, target.len() / columns.len());
        let from_top = self.within(0..top).end;
        vectorized(
            #[inline(always)]
            || {
                for j in self.within(columns.clone()) {
                    let first = if lower_only { j } else { from_top };
                    let target = &mut target[(places[j] as usize - columns.start) * height..];
                    let source = &values[j * places.len() + first..];
                    scatter_add(&mut target[..height], &places[first..], top, source);
                }
            },
        );
    }

    /// Adds to `target`, which is these columns of U: they are rows of the front.
    pub fn add_rows(&self, target: &mut [T], columns: Range<usize>) {
        let (&Self { values, places }, height) = (self, target.len() / columns.len());
        let (rows, size) = (self.within(columns.clone()), places.len());
        for top in rows.clone().step_by(TILE) {
            for left in (top..size).step_by(TILE) {
                for i in top..rows.end.min(top + TILE) {
                    let target = &mut target[(places[i] as usize - columns.start) * height..];
                    for j in left.max(i + 1)..size.min(left + TILE) {
                        target[places[j] as usize] += values[j * size + i];
                    }
                }
            }
        }
    }
}
