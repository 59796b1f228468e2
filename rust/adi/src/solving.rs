//! What a basis needs of a linear solver.

use std::sync::Arc;
use uadi_sparse::{Block, Factorization, InPlace, Pencil, Reordered, Result, Rows, Workspace};

/// `A + αE`, factored for one shift α.
pub trait LinearSolver: Sync {
    /// `(A + αE)⁻¹ b`, or the same with the transpose; complex if α is.
    fn solve(&self, b: Rows, transposed: bool, workspace: &mut Workspace) -> Result<Block>;

    /// Whether it has factored this very pencil, so that one sweep should be accurate.
    fn can_substitute(&self, pencil: &Arc<Pencil>) -> bool;

    /// The order of the rows in `substitute`; `None` for the pencil's own.
    fn reordered(&self) -> Result<Option<Arc<Reordered>>>;

    /// One sweep, whose error the caller must measure.
    fn substitute(&self, x: InPlace, transposed: bool, workspace: &mut Workspace) -> Result<()>;
}

impl LinearSolver for Factorization {
    fn solve(&self, b: Rows, transposed: bool, workspace: &mut Workspace) -> Result<Block> {
        Factorization::solve(self, b, false, transposed, workspace)
    }

    fn can_substitute(&self, pencil: &Arc<Pencil>) -> bool {
        self.is_direct() && Arc::ptr_eq(self.analysis().pencil(), pencil)
    }

    fn reordered(&self) -> Result<Option<Arc<Reordered>>> {
        self.analysis().reordered()
    }

    fn substitute(&self, x: InPlace, transposed: bool, workspace: &mut Workspace) -> Result<()> {
        Factorization::substitute(self, x, transposed, workspace)
    }
}
