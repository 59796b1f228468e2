//! A step along only some directions T of `B⊥`, whose columns are orthonormal.
//!
//! It is the usual step on `B⊥ T`, and leaves the rest of `B⊥` as it is. The new columns of L are
//! then `−g T`, and `S + S' = L' L` still holds.

use crate::residual::Residual;
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};
use uadi_sparse::{Block, Result, threads};

const ROWS_PER_TASK: usize = 2048;

/// What waits while `B⊥ T` takes a step.
pub(crate) struct SetAside {
    pub whole: Residual,
    pub directions: Mat<f64>,
}

/// `B⊥ T`, in the same order of rows.
pub(crate) fn along(whole: &Residual, directions: MatRef<f64>) -> Result<Residual> {
    let mut part = Block::zeros(whole.rows, directions.ncols(), "the residual factor")?;
    add_product(&mut part.values, [&whole.values, &[]], directions);
    Residual::in_order(part.view(), whole.reordered.clone())
}

impl SetAside {
    /// Prepares the next `B⊥`, given the `B⊥ T` whose own next one is ready.
    pub fn follow(&mut self, part: &Residual) -> Result<()> {
        let whole = &mut self.whole;
        whole.arrange(part.reordered.as_ref())?;
        whole.make_room(&vec![true; whole.is_live.len()])?;
        whole.next.copy_from_slice(&whole.values);
        add_product(&mut whole.next, [&part.next, &part.values], self.directions.transpose());
        Ok(())
    }
}

/// `target += (x − y) small`, for tall matrices by rows. An empty y is zero.
fn add_product(target: &mut [f64], [x, y]: [&[f64]; 2], small: MatRef<f64>) {
    let (inner, width) = small.shape();
    let tasks = target.chunks_mut(ROWS_PER_TASK * width).enumerate().collect();
    threads::map(tasks, |(task, target): (usize, &mut [f64])| {
        let (first, rows) = (task * ROWS_PER_TASK * inner, target.len() / width);
        let mut terms = x[first..][..rows * inner].to_vec();
        terms.iter_mut().zip(y.iter().skip(first)).for_each(|(x, y)| *x -= y);
        let terms = MatRef::from_column_major_slice(&terms, inner, rows);
        let target = MatMut::from_column_major_slice_mut(target, width, rows);
        matmul(target, Accum::Add, small.transpose(), terms, 1.0, Par::Seq);
    });
}
