//! Adding a child's update to its parent's front.

use super::dense::Panels;
use crate::lanes::vectorized;
use crate::scalar::Scalar;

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
    /// How many of its rows are among the parent's k pivots.
    fn on_pivots(&self, k: usize) -> usize {
        self.places.partition_point(|&place| (place as usize) < k)
    }

    /// Adds the rows and columns that meet the pivots.
    pub fn add_to_panels(&self, panels: &mut Panels<T>) {
        let (&Self { values, places }, on_pivots) = (self, self.on_pivots(panels.pivots.len()));
        let (height, size) = (panels.height, places.len());
        vectorized(
            #[inline(always)]
            || {
                for j in 0..on_pivots {
                    let target = &mut panels.lower[places[j] as usize * height..][..height];
                    scatter_add(target, &places[j..], 0, &values[j * size + j..]);
                }
            },
        );
        if panels.symmetric {
            return;
        }
        // Rows of the update are columns of U.
        for top in (0..on_pivots).step_by(TILE) {
            for left in (top..size).step_by(TILE) {
                for i in top..on_pivots.min(top + TILE) {
                    let target = &mut panels.upper[places[i] as usize * height..][..height];
                    for j in left.max(i + 1)..size.min(left + TILE) {
                        target[places[j] as usize] += values[j * size + i];
                    }
                }
            }
        }
    }

    /// Adds the rest to `own`, the update of the parent.
    pub fn add_to_update(&self, own: &mut [T], panels: &Panels<T>) {
        let (k, r) = (panels.pivots.len(), panels.height - panels.pivots.len());
        let (&Self { values, places }, on_pivots) = (self, self.on_pivots(k));
        vectorized(
            #[inline(always)]
            || {
                for j in on_pivots..places.len() {
                    let first = if panels.symmetric { j } else { on_pivots };
                    let target = &mut own[(places[j] as usize - k) * r..][..r];
                    scatter_add(target, &places[first..], k, &values[j * places.len() + first..]);
                }
            },
        );
    }
}
