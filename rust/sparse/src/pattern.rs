//! Where a matrix has entries.

use std::ops::Range;

/// A sparsity pattern that includes the diagonal, with sorted indices. A pencil's is symmetric.
#[derive(Debug, PartialEq)]
pub(crate) struct Pattern {
    pub starts: Vec<u32>,
    pub indices: Vec<u32>,
}

impl Pattern {
    pub fn n(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn span(&self, row: usize) -> Range<usize> {
        self.starts[row] as usize..self.starts[row + 1] as usize
    }

    #[inline(always)]
    pub fn neighbours(&self, row: usize) -> &[u32] {
        &self.indices[self.span(row)]
    }
}
