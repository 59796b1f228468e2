//! The choice of a fill-reducing ordering.

mod dissection;

use crate::etree::Tree;
use crate::pencil::Pattern;
use crate::{Error, Result};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::{SymbolicSparseColMatRef, linalg::amd};

/// Nested dissection takes about a microsecond for each entry of the pattern. It wins that back
/// over ten factorizations once minimum degree leaves this many operations for each entry.
const DISSECTION_PAYS: f64 = 2000.0;

/// Whether the pattern is a narrow band as it stands, so that no ordering can help.
pub(crate) fn is_narrow_band(pattern: &Pattern) -> bool {
    let n = pattern.n();
    let envelope: usize = (0..n).map(|row| row - pattern.neighbours(row)[0] as usize).sum();
    let below_diagonal = (pattern.indices.len() - n) / 2;
    envelope <= 2 * below_diagonal && envelope <= 6 * n
}

/// Minimum degree, or nested dissection where that is worth trying and comes out better.
pub(crate) fn fill_reducing(pattern: &Pattern) -> Result<Tree> {
    let by_degree = Tree::new(pattern, &minimum_degree(pattern)?);
    if by_degree.operations() < DISSECTION_PAYS * pattern.indices.len() as f64 {
        return Ok(by_degree);
    }
    let dissected = dissection::order(pattern).map(|order| Tree::new(pattern, &order));
    Ok(dissected.filter(|tree| tree.operations() < by_degree.operations()).unwrap_or(by_degree))
}

fn minimum_degree(pattern: &Pattern) -> Result<Vec<u32>> {
    let (n, entries) = (pattern.n(), pattern.indices.len());
    let needed = amd::order_scratch::<u32>(n, entries);
    let no_memory = Error::Memory { purpose: "the ordering", bytes: needed.size_bytes() };
    let mut scratch = MemBuffer::try_new(needed).map_err(|_| no_memory.clone())?;
    let graph = SymbolicSparseColMatRef::new_checked(n, n, &pattern.starts, None, &pattern.indices);
    let (mut order, mut position) = (vec![0; n], vec![0; n]);
    amd::order(&mut order, &mut position, graph, Default::default(), MemStack::new(&mut scratch))
        .map_err(|_| no_memory)?;
    Ok(order)
}
