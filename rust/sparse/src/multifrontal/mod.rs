//! Multifrontal `L D U'` on the symmetric pattern, with subtrees and large fronts in parallel.
//!
//! A front has `k` pivots and `r` further rows. Its part of L is a `(k + r) × k` trapezoid, as is
//! its part of U, and it hands an `r × r` update to its parent.

mod below;
mod buffers;
mod dense;
mod extend_add;
mod numeric;
mod parts;
mod product;
mod small;
mod strips;
mod substitution;
mod symbolic;

pub(crate) use numeric::Scratch;
use parts::Part;
use std::ops::Range;

pub(crate) struct Multifrontal {
    /// The original index of each pivot.
    order: Vec<u32>,
    /// In postorder.
    fronts: Vec<Front>,
    /// For each front, where its rows below the pivots stand in the parent's front.
    in_parent: Vec<u32>,
    children: Vec<u32>,
    /// For each pivot, its range of `entries`.
    entry_starts: Vec<u32>,
    /// The entries of the pencil on and below each pivot: (row in the front, position in the pencil).
    entries: Vec<(u32, u32)>,
    stored_entries: usize,
    /// The entries of scratch that small fronts need: two stacks and a strip.
    for_small_fronts: [usize; 3],
    /// The fronts as the substitutions take them.
    whole: Part,
}

struct Front {
    pivots: Range<usize>,
    /// Its range of `Multifrontal::in_parent`.
    rows: Range<usize>,
    /// Its range of `Multifrontal::children`.
    children: Range<usize>,
    parent: Option<usize>,
    /// Where its panel begins in L and in U.
    offset: usize,
    /// The first front of its subtree.
    first_descendant: usize,
    /// Estimated cost of its subtree.
    subtree_work: f64,
    /// `None` unless it is small.
    seat: Option<small::Seat>,
}

impl Front {
    #[inline(always)]
    fn height(&self) -> usize {
        self.pivots.len() + self.rows.len()
    }

    #[inline(always)]
    fn panel(&self) -> Range<usize> {
        self.offset..self.offset + strips::entries(self.pivots.len(), self.height())
    }
}
