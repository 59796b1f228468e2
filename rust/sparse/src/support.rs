//! Where a block is not zero. On a long chain a solution dies out within a few thousand rows, and
//! the passes over it can then skip the rest.

use crate::lanes::Real;
use crate::pattern::Pattern;
use std::ops::Range;

/// Rows are skipped in stretches of this many.
pub const STRETCH: usize = 512;

/// Whether all entries are zero. It stops at the first few that are not.
#[inline(always)]
pub fn is_zero<R: Real>(values: &[R]) -> bool {
    // The shift drops the sign of −0.
    values.chunks(32).all(|few| few.iter().fold(0, |bits, value| bits | value.bits()) << 1 == 0)
}

/// For each stretch of x, of `width` numbers a row, whether it is nonzero.
pub fn live_stretches(x: &[f64], width: usize) -> Vec<bool> {
    x.chunks(STRETCH * width).map(|rows| !is_zero(rows)).collect()
}

/// For each stretch of a pattern's rows, the stretches from the first to the last that it refers to.
#[derive(Debug)]
pub(crate) struct Reach(Vec<Range<usize>>);

impl Reach {
    pub fn new(pattern: &Pattern) -> Self {
        let of_stretch = |first: usize| {
            let end = pattern.starts[pattern.n().min(first + STRETCH)];
            let columns = &pattern.indices[pattern.starts[first] as usize..end as usize];
            let stretch = |column: Option<&u32>| column.map_or(0, |&i| i as usize / STRETCH);
            stretch(columns.iter().min())..stretch(columns.iter().max()) + 1
        };
        Self((0..pattern.n()).step_by(STRETCH).map(of_stretch).collect())
    }

    /// For each stretch, whether a product with x can be nonzero there, given where x can be.
    pub fn of(&self, is_live: &[bool]) -> Vec<bool> {
        let mut live_before = vec![0];
        for &is_live in is_live {
            live_before.push(live_before[live_before.len() - 1] + usize::from(is_live));
        }
        self.0.iter().map(|reach| live_before[reach.end] > live_before[reach.start]).collect()
    }
}
