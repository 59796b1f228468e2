//! The choice of a fill-reducing ordering.

mod coarsening;
mod constraints;
mod dissection;

pub(crate) use constraints::constraint_pairs;
use constraints::{Merged, Pair};
use dissection::Effort;

use crate::etree::Tree;
use crate::pattern::Pattern;
use crate::{Error, Result};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::{SymbolicSparseColMatRef, linalg::amd};

/// Nested dissection takes about a microsecond for each entry of the pattern. It wins that back
/// over ten factorizations once minimum degree leaves this many operations for each entry.
const DISSECTION_PAYS: f64 = 2000.0;
/// From here on, the fill that a quick dissection may add would cost more time than it saves.
const THOROUGHNESS_PAYS: f64 = 15_000.0;

/// Whether the pattern is a narrow band as it stands, so that no ordering can help.
pub(crate) fn is_narrow_band(pattern: &Pattern) -> bool {
    let n = pattern.n();
    let envelope: usize = (0..n).map(|row| row - pattern.neighbours(row)[0] as usize).sum();
    let below_diagonal = (pattern.indices.len() - n) / 2;
    envelope <= 2 * below_diagonal && envelope <= 6 * n
}

/// Minimum degree, or nested dissection where that is worth trying and comes out better.
/// The constraint of each pair comes straight after its partner.
pub(crate) fn fill_reducing(pattern: &Pattern, pairs: &[Pair]) -> Result<Tree> {
    let merged = (!pairs.is_empty()).then(|| Merged::new(pattern, pairs));
    let graph = merged.as_ref().map_or(pattern, |merged| &merged.pattern);
    let tree = |order: Vec<u32>| match &merged {
        Some(merged) => Tree::new(pattern, &merged.expanded(&order)),
        None => Tree::new(pattern, &order),
    };
    let by_degree = tree(minimum_degree(graph)?);
    let for_each_entry = by_degree.operations() / pattern.indices.len() as f64;
    if for_each_entry < DISSECTION_PAYS {
        return Ok(by_degree);
    }
    let effort = if for_each_entry < THOROUGHNESS_PAYS { Effort::Quick } else { Effort::Thorough };
    let dissected = dissection::order(graph, effort).map(tree);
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
