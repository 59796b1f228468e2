//! Rows whose diagonal is zero for every shift, such as the constraints of a saddle point.
//!
//! Without row exchanges, such a row can only be a pivot after a neighbour has filled its diagonal.
//! So each gets a neighbour of its own, and the two are ordered as one node.

use crate::Pencil;
use crate::etree::NONE;
use crate::pattern::Pattern;
use std::collections::VecDeque;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Pair {
    partner: u32,
    constraint: u32,
}

/// A partner for every constraint that has one.
///
/// A row that touches just one unpaired constraint takes that one first. The block between the
/// pairs is then triangular, so no set of constraints that is eliminated can be dependent.
pub(crate) fn constraint_pairs(pencil: &Pencil) -> Vec<Pair> {
    let (n, by_rows, by_columns) = (pencil.n(), pencil.rows(false), pencil.rows(true));
    let size = |[a, e]: [f64; 2]| a.abs() + e.abs();
    let diagonal = |row: usize| {
        by_rows.row(row).find(|&(column, _)| column == row).map_or(0.0, |(_, entry)| size(entry))
    };
    let constraints: Vec<usize> = (0..n).filter(|&row| diagonal(row) == 0.0).collect();
    if constraints.is_empty() {
        return Vec::new();
    }
    let diagonals: Vec<f64> = (0..n).map(diagonal).collect();
    // What eliminating each neighbour would put on the diagonal of a constraint.
    let links = |row: usize| {
        let both = by_rows.row(row).zip(by_columns.row(row));
        let diagonals = &diagonals;
        both.filter(move |((other, _), _)| (diagonals[row] == 0.0) != (diagonals[*other] == 0.0))
            .map(move |((other, x), (_, y))| {
                (other, size(x) * size(y) / (diagonals[row] + diagonals[other]))
            })
            .filter(|&(_, fill)| fill > 0.0)
    };
    let strongest = |row: usize| links(row).fold(0.0, |most: f64, (_, fill)| most.max(fill));

    let mut is_taken = vec![false; n];
    let mut open: Vec<usize> = (0..n).map(|row| links(row).count()).collect();
    let mut ready: VecDeque<usize> =
        (0..n).filter(|&row| diagonals[row] != 0.0 && open[row] == 1).collect();
    let (mut pairs, mut waiting) = (Vec::new(), constraints.into_iter());
    loop {
        let (partner, constraint) = if let Some(row) = ready.pop_front() {
            let link = links(row).find(|&(other, _)| !is_taken[other]);
            match link {
                Some((other, fill)) if !is_taken[row] && fill >= WEAK * strongest(other) => {
                    (row, other)
                }
                _ => continue,
            }
        } else {
            let Some(row) = waiting.find(|&row| !is_taken[row]) else { return pairs };
            let free = links(row).filter(|&(other, _)| !is_taken[other]);
            match free.max_by(|x, y| x.1.total_cmp(&y.1)) {
                Some((other, _)) => (other, row),
                None => continue,
            }
        };
        (is_taken[partner], is_taken[constraint]) = (true, true);
        pairs.push(Pair { partner: partner as u32, constraint: constraint as u32 });
        for (other, _) in links(constraint) {
            open[other] -= 1;
            if open[other] == 1 {
                ready.push_back(other);
            }
        }
    }
}

/// A link below this share of a constraint's strongest would give a pivot that costs digits.
const WEAK: f64 = 0.05;

/// A pattern in which each pair is one node.
pub(super) struct Merged {
    pub pattern: Pattern,
    /// The row of each node, and its constraint or `NONE`.
    members: Vec<[u32; 2]>,
}

impl Merged {
    pub fn new(pattern: &Pattern, pairs: &[Pair]) -> Self {
        let n = pattern.n();
        let (mut second, mut is_second) = (vec![NONE; n], vec![false; n]);
        for pair in pairs {
            second[pair.partner as usize] = pair.constraint;
            is_second[pair.constraint as usize] = true;
        }
        let members: Vec<[u32; 2]> =
            (0..n).filter(|&row| !is_second[row]).map(|row| [row as u32, second[row]]).collect();
        let rows = |both: [u32; 2]| both.into_iter().filter(|&row| row != NONE);
        let mut node_of = vec![0; n];
        for (node, &both) in (0..).zip(&members) {
            rows(both).for_each(|row| node_of[row as usize] = node);
        }
        let (mut starts, mut indices, mut nodes) = (vec![0], Vec::new(), Vec::new());
        for &both in &members {
            let neighbours = rows(both).flat_map(|row| pattern.neighbours(row as usize));
            nodes.extend(neighbours.map(|&row| node_of[row as usize]));
            nodes.sort_unstable();
            nodes.dedup();
            indices.append(&mut nodes);
            starts.push(indices.len() as u32);
        }
        Self { pattern: Pattern { starts, indices }, members }
    }

    /// The order of the rows, given that of the nodes.
    pub fn expanded(&self, order: &[u32]) -> Vec<u32> {
        let rows = order.iter().flat_map(|&node| self.members[node as usize]);
        rows.filter(|&row| row != NONE).collect()
    }
}
