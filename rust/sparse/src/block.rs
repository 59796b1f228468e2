use crate::{Result, memory};
use faer::{MatMut, MatRef};

/// A tall matrix, stored by rows so that one sweep serves all its columns.
///
/// A complex matrix is a block of twice the width, with real and imaginary parts alternating.
#[derive(Debug)]
pub struct Block {
    pub values: Vec<f64>,
    pub rows: usize,
    pub width: usize,
}

/// A borrowed [`Block`].
#[derive(Debug, Clone, Copy)]
pub struct Rows<'a> {
    pub values: &'a [f64],
    pub rows: usize,
    pub width: usize,
}

impl Block {
    pub fn zeros(rows: usize, width: usize, purpose: &'static str) -> Result<Self> {
        let values = memory::zeros(rows.saturating_mul(width), purpose)?;
        Ok(Self { values, rows, width })
    }

    pub fn view(&self) -> Rows<'_> {
        Rows { values: &self.values, rows: self.rows, width: self.width }
    }

    pub fn matrix(&self) -> MatRef<'_, f64> {
        self.view().matrix()
    }

    pub fn matrix_mut(&mut self) -> MatMut<'_, f64> {
        // By way of the transpose, which has the same layout.
        MatMut::from_column_major_slice_mut(&mut self.values, self.width, self.rows).transpose_mut()
    }
}

impl<'a> Rows<'a> {
    pub fn matrix(self) -> MatRef<'a, f64> {
        MatRef::from_row_major_slice(self.values, self.rows, self.width)
    }

    pub fn to_block(self, purpose: &'static str) -> Result<Block> {
        let mut copy = Block::zeros(self.rows, self.width, purpose)?;
        copy.values.copy_from_slice(self.values);
        Ok(copy)
    }
}
