//! The residual factor `B⊥`, with its rows in the order that the solver works in.

use crate::sketch::sketch_in_order;
use faer::{Mat, MatRef, unzip, zip};
use std::sync::Arc;
use uadi_sparse::support::{STRETCH, live_stretches};
use uadi_sparse::{Block, Pages, Reordered, Result, Rows};

const PURPOSE: &str = "the residual factor";
/// The sketch is made anew once a column has shrunk by this much, and so lost that to rounding.
const STALE_AFTER: f64 = 1e-6;

pub(crate) struct Residual {
    pub rows: usize,
    pub width: usize,
    pub values: Pages,
    /// Room for the next `B⊥`, so that a step can still be refused.
    pub next: Pages,
    /// For each stretch of rows, whether either of the two may ever have been nonzero there.
    pub is_live: Vec<bool>,
    /// `None` for the pencil's own order.
    pub reordered: Option<Arc<Reordered>>,
    /// `Θ B⊥`
    pub sketch: Mat<f64>,
    /// The largest size of each of its columns since it was last made from `B⊥` itself.
    peaks: Vec<f64>,
}

impl Residual {
    /// For rows that are in that order already.
    pub fn in_order(b: Rows, reordered: Option<Arc<Reordered>>) -> Result<Self> {
        let is_live = live_stretches(b.values, b.width);
        let mut values = pages_for(b.values.len(), &is_live, PURPOSE)?;
        copy_live(b, &is_live, &mut values);
        let next = Pages::default();
        let sketch = sketch_in_order(b, reordered.as_ref().map(|x| &*x.order));
        let peaks = column_sizes(&sketch);
        Ok(Self { rows: b.rows, width: b.width, values, next, is_live, reordered, sketch, peaks })
    }

    pub fn try_clone(&self) -> Result<Self> {
        let mut values = pages_for(self.values.len(), &self.is_live, PURPOSE)?;
        copy_live(self.view(), &self.is_live, &mut values);
        let (is_live, reordered) = (self.is_live.clone(), self.reordered.clone());
        let (sketch, peaks) = (self.sketch.clone(), self.peaks.clone());
        Ok(Self { values, next: Pages::default(), is_live, reordered, sketch, peaks, ..*self })
    }

    /// Makes the next `B⊥` the present one, given `Θ E v l'` over the step's `−gain`.
    pub fn advance(&mut self, gain: f64, moved: MatRef<f64>) {
        std::mem::swap(&mut self.values, &mut self.next);
        zip!(&mut self.sketch, moved).for_each(|unzip!(b, ev)| *b += gain * *ev);
        let sizes = column_sizes(&self.sketch);
        self.peaks.iter_mut().zip(&sizes).for_each(|(peak, &size)| *peak = peak.max(size));
        if sizes.iter().zip(&self.peaks).any(|(size, peak)| *size < STALE_AFTER * peak) {
            let order = self.reordered.as_ref().map(|reordered| &*reordered.order);
            self.sketch = sketch_in_order(self.view(), order);
            self.peaks = column_sizes(&self.sketch);
        }
    }

    /// In the order that it has now.
    pub fn view(&self) -> Rows<'_> {
        Rows { values: &self.values, rows: self.rows, width: self.width }
    }

    /// In the pencil's own order.
    pub fn to_block(&self) -> Result<Block> {
        match &self.reordered {
            Some(reordered) => self.view().gathered(&reordered.position, PURPOSE),
            None => {
                let mut block = Block::zeros(self.rows, self.width, PURPOSE)?;
                copy_live(self.view(), &self.is_live, &mut block.values);
                Ok(block)
            }
        }
    }

    /// Puts the rows in that order.
    pub fn arrange(&mut self, reordered: Option<&Arc<Reordered>>) -> Result<()> {
        if self.reordered.as_ref().map(Arc::as_ptr) == reordered.map(Arc::as_ptr) {
            return Ok(());
        }
        self.next = Pages::default();
        if self.reordered.is_some() {
            (self.values, self.reordered) = (Pages::OnHeap(self.to_block()?.values), None);
        }
        self.is_live.fill(true);
        if let Some(reordered) = reordered {
            let mut values = Pages::dense(self.values.len(), PURPOSE)?;
            self.view().gather(&reordered.order, &mut values);
            (self.values, self.reordered) = (values, Some(reordered.clone()));
        }
        Ok(())
    }

    /// Prepares for a pass that may change these stretches.
    pub fn make_room(&mut self, reached: &[bool]) -> Result<()> {
        self.is_live.iter_mut().zip(reached).for_each(|(live, now)| *live |= now);
        if self.next.len() != self.values.len() {
            self.next = pages_for(self.values.len(), &self.is_live, PURPOSE)?;
        }
        Ok(())
    }
}

/// For a block that is likely to be nonzero in about these stretches.
pub(crate) fn pages_for(len: usize, is_live: &[bool], purpose: &'static str) -> Result<Pages> {
    // A small page costs several times as much as its share of a huge one.
    let is_dense = 4 * is_live.iter().filter(|&&live| live).count() > is_live.len();
    if is_dense { Pages::dense(len, purpose) } else { Pages::sparse(len, purpose) }
}

fn column_sizes(x: &Mat<f64>) -> Vec<f64> {
    x.col_iter().map(|column| column.norm_max()).collect()
}

fn copy_live(source: Rows, is_live: &[bool], target: &mut [f64]) {
    let len = STRETCH * source.width;
    let stretches = source.values.chunks(len).zip(target.chunks_mut(len)).zip(is_live);
    stretches.filter(|(_, live)| **live).for_each(|((from, to), _)| to.copy_from_slice(from));
}
