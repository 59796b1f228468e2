//! The tree of fronts cut into parts that a substitution can take at the same time.
//!
//! A part has the rows of x that are pivots of its subtree to itself. For the rows above, which
//! other parts need too, it works on a copy of its own: its border. The cuts depend on the tree
//! alone, so rounding does not depend on the number of threads.

use super::Front;
use std::ops::Range;

/// A part holds at least this share of the factor, and at least this many of its entries.
const SMALLEST_PART: (usize, usize) = (32, 50_000);

pub(super) struct Part {
    /// Those of its whole subtree.
    pub pivots: Range<usize>,
    /// The fronts that are in none of `below`, in postorder.
    pub fronts: Vec<Member>,
    /// The parts below it, with the places of their borders.
    pub below: Vec<(Part, Places)>,
    /// What all its places refer to.
    indices: Vec<u32>,
    /// For the borders and the scratch of the parts below.
    pub scratch_rows: usize,
}

/// What a substitution needs of a front, in half a cache line.
pub(super) struct Member {
    /// Where its entries begin in L and in U.
    pub offset: usize,
    /// Its first pivot among those of the part, and how many it has.
    pub first: u32,
    pub pivots: u32,
    /// Those of its other rows.
    pub places: Places,
}

/// Where some rising rows stand: the first among the pivots of a part, the rest in its border.
pub(super) struct Places {
    start: u32,
    in_pivots: u32,
    len: u32,
}

impl Places {
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len as usize
    }
}

/// The fronts, their children, and the rows that `Front::rows` refers to.
#[derive(Clone, Copy)]
pub(super) struct Forest<'a> {
    pub fronts: &'a [Front],
    pub children: &'a [u32],
    pub rows: &'a [u32],
}

impl Forest<'_> {
    /// The part that spans all.
    pub fn cut(self) -> Part {
        let entries = self.fronts.last().map_or(0, |last| last.panel().end);
        let roots = (0..).zip(self.fronts).filter(|(_, front)| front.parent.is_none());
        let roots: Vec<u32> = roots.map(|(index, _)| index).collect();
        let least = (entries / SMALLEST_PART.0).max(SMALLEST_PART.1);
        let mut in_border = vec![0; self.fronts.last().map_or(0, |last| last.pivots.end)];
        self.part(0..self.fronts.len(), &roots, &[], least, &mut in_border)
    }

    /// The first subtrees, from `tops` downwards, of which several have `least` entries each.
    fn branches(self, tops: &[u32], least: usize) -> Vec<usize> {
        let mut tops = tops;
        loop {
            let is_large = |&top: &usize| {
                let first = &self.fronts[self.fronts[top].first_descendant];
                self.fronts[top].panel().end - first.offset >= least
            };
            let large: Vec<usize> = tops.iter().map(|&top| top as usize).filter(is_large).collect();
            let [only] = large[..] else { return large };
            tops = &self.children[self.fronts[only].children.clone()];
        }
    }

    fn part(
        self,
        span: Range<usize>,
        tops: &[u32],
        border: &[u32],
        least: usize,
        in_border: &mut [u32],
    ) -> Part {
        let rows = |front: usize| &self.rows[self.fronts[front].rows.clone()];
        let subtree = |top: usize| self.fronts[top].first_descendant..top + 1;
        let branches = self.branches(tops, least);
        let part_of =
            |&top: &usize| self.part(subtree(top), &[top as u32], rows(top), least, in_border);
        let parts: Vec<Part> = branches.iter().map(part_of).collect();

        let spanned = &self.fronts[span.clone()];
        let pivots = spanned.first().map_or(0, |first| first.pivots.start)
            ..spanned.last().map_or(0, |last| last.pivots.end);
        (0..).zip(border).for_each(|(place, &row)| in_border[row as usize] = place);
        let mut indices = Vec::new();
        let mut place = |front: usize| {
            let (start, rows) = (indices.len() as u32, rows(front));
            let (own, above) = rows.split_at(rows.partition_point(|&row| row < pivots.end as u32));
            indices.extend(own.iter().map(|&row| row - pivots.start as u32));
            indices.extend(above.iter().map(|&row| in_border[row as usize]));
            Places { start, in_pivots: own.len() as u32, len: rows.len() as u32 }
        };
        let below: Vec<_> = parts.into_iter().zip(branches.iter().map(|&top| place(top))).collect();
        let own = span.filter(|front| !branches.iter().any(|&top| subtree(top).contains(front)));
        let member = |index: usize| {
            let Front { offset, pivots: ref own, .. } = self.fronts[index];
            let first = (own.start - pivots.start) as u32;
            Member { offset, first, pivots: own.len() as u32, places: place(index) }
        };
        let fronts = own.map(member).collect();

        let rows_below = below.iter().map(|(part, border)| border.len() + part.scratch_rows);
        let scratch_rows = rows_below.sum();
        Part { pivots, fronts, below, indices, scratch_rows }
    }
}

/// The rows that one part works on.
pub(super) struct Share<'a, R> {
    pub part: &'a Part,
    /// From its first pivot on.
    pub x: &'a mut [R],
    pub border: &'a mut [R],
}

impl<'a, R: Copy> Share<'a, R> {
    /// Calls `visit` with each of the rows at `places`, and its counterpart in `local`.
    #[inline(always)]
    pub fn pair(&mut self, places: &Places, local: &mut [R], visit: impl Fn(&mut R, &mut R)) {
        let (own, above) = self.part.rows(places);
        let (first, rest) = local.split_at_mut(own.len());
        for (&row, local) in own.iter().zip(first) {
            visit(&mut self.x[row as usize], local);
        }
        for (&row, local) in above.iter().zip(rest) {
            visit(&mut self.border[row as usize], local);
        }
    }

    /// The share and the scratch of each part below.
    pub fn divide<'s>(&'s mut self, scratch: &'s mut [R]) -> Vec<(Share<'s, R>, &'s mut [R])> {
        let (mut x, mut reached) = (&mut *self.x, self.part.pivots.start);
        let shares = self.part.rooms(scratch).map(|(part, _, border, scratch)| {
            let rest = &mut std::mem::take(&mut x)[part.pivots.start - reached..];
            let own;
            ((own, x), reached) = (rest.split_at_mut(part.pivots.len()), part.pivots.end);
            (Share { part, x: own, border }, scratch)
        });
        shares.collect()
    }
}

impl Part {
    /// Those among its pivots, and those in its border.
    #[inline(always)]
    pub fn rows(&self, places: &Places) -> (&[u32], &[u32]) {
        self.indices[places.start as usize..][..places.len()].split_at(places.in_pivots as usize)
    }

    /// For each part below: itself, the places of its border, that border, and its own scratch.
    pub fn rooms<'a, R>(
        &'a self,
        scratch: &'a mut [R],
    ) -> impl Iterator<Item = (&'a Part, &'a Places, &'a mut [R], &'a mut [R])> {
        let mut free = scratch;
        self.below.iter().map(move |(part, places)| {
            let room = free.split_off_mut(..places.len() + part.scratch_rows);
            let (border, own) = room.expect("`scratch_rows` counts it").split_at_mut(places.len());
            (part, places, border, own)
        })
    }
}
