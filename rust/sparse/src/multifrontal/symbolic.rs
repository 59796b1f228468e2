//! From an elimination tree to fronts, and the index maps that assemble them.

use super::parts::Forest;
use super::{Front, Multifrontal, small};
use crate::etree::{NONE, Tree, inverse, postorder};
use crate::pattern::Pattern;

/// What a front costs in bookkeeping, in stored zeros that would cost as much.
const FRONT_OVERHEAD: usize = 12;
/// The share of zeros that a large panel may hold for the sake of wider dense products.
const ZERO_SHARE: f64 = 0.04;

/// Pivots that are eliminated together.
#[derive(Clone, Copy)]
struct Group {
    pivots: usize,
    below: usize,
    zeros: usize,
}

impl Group {
    /// `child` and `self` as one front, if the zeros that takes are worth it.
    fn merged(self, child: Self) -> Option<Self> {
        let added = child.pivots * (self.pivots + self.below - child.below);
        let pivots = self.pivots + child.pivots;
        let zeros = self.zeros + child.zeros + added;
        let stored = pivots * self.below + pivots * (pivots + 1) / 2;
        // A separate child gathers and scatters each of its rows in every solve.
        let cheap = added <= FRONT_OVERHEAD + child.below && 3 * zeros <= stored;
        (added == 0 || cheap || zeros as f64 <= ZERO_SHARE * stored as f64).then_some(Self {
            pivots,
            below: self.below,
            zeros,
        })
    }
}

/// Merges columns into their parents. Returns the new order, and each front's pivot count and parent.
fn amalgamate(tree: &Tree) -> (Vec<u32>, Vec<(usize, u32)>) {
    let n = tree.order.len();
    let single = |&below: &u32| Group { pivots: 1, below: below as usize, zeros: 0 };
    let mut groups: Vec<Group> = tree.below.iter().map(single).collect();
    let mut is_merged = vec![false; n];
    let mut by_parent: Vec<u32> =
        (0..n as u32).filter(|&c| tree.parent[c as usize] != NONE).collect();
    // The tallest child first: it adds the fewest zeros.
    by_parent.sort_unstable_by_key(|&c| (tree.parent[c as usize], !tree.below[c as usize], c));
    for child in by_parent {
        let (child, parent) = (child as usize, tree.parent[child as usize] as usize);
        if let Some(merged) = groups[parent].merged(groups[child]) {
            (groups[parent], is_merged[child]) = (merged, true);
        }
    }

    let tops: Vec<usize> = (0..n).filter(|&column| !is_merged[column]).collect();
    let mut front_of = vec![0u32; n];
    for (front, &top) in (0..).zip(&tops) {
        front_of[top] = front;
    }
    for column in (0..n).rev().filter(|&column| is_merged[column]) {
        front_of[column] = front_of[tree.parent[column] as usize];
    }
    let through = |table: &[u32], i: u32| table.get(i as usize).copied().unwrap_or(NONE);
    let parents: Vec<u32> = tops.iter().map(|&top| through(&front_of, tree.parent[top])).collect();
    let number = postorder(&parents);

    let mut columns: Vec<usize> = (0..n).collect();
    columns.sort_by_key(|&column| number[front_of[column] as usize]);
    let describe = |front: u32| {
        (groups[tops[front as usize]].pivots, through(&number, parents[front as usize]))
    };
    let order = columns.into_iter().map(|column| tree.order[column]).collect();
    (order, inverse(&number).into_iter().map(describe).collect())
}

impl Multifrontal {
    pub fn new(pattern: &Pattern, tree: &Tree) -> Self {
        let (order, shapes) = amalgamate(tree);
        let position = inverse(&order);
        let mut children: Vec<u32> = (0..shapes.len() as u32).collect();
        children.sort_by_key(|&front| shapes[front as usize].1);

        let (mut fronts, mut rows, mut in_parent) = (Vec::<Front>::new(), Vec::new(), Vec::new());
        let (mut entry_starts, mut entries) = (vec![0], Vec::new());
        let (mut seen_in, mut local) = (vec![NONE; order.len()], vec![0u32; order.len()]);
        let (mut first, mut first_child, mut offset) = (0, 0, 0);
        let mut found: Vec<u32> = Vec::new();
        for (index, &(count, parent)) in (0..).zip(&shapes) {
            let pivots = first..first + count;
            let is_own = |child: &&u32| shapes[**child as usize].1 == index;
            let child_count = children[first_child..].iter().take_while(is_own).count();
            let child_range = first_child..first_child + child_count;
            let own_children =
                || children[child_range.clone()].iter().map(|&c| &fronts[c as usize]);

            let neighbours =
                pivots.clone().flat_map(|pivot| pattern.neighbours(order[pivot] as usize));
            let inherited = own_children().flat_map(|child| &rows[child.rows.clone()]).copied();
            found.clear();
            neighbours.map(|&row| position[row as usize]).chain(inherited).for_each(|row| {
                if row as usize >= pivots.end && seen_in[row as usize] != index {
                    seen_in[row as usize] = index;
                    found.push(row);
                }
            });
            found.sort_unstable();
            let all_rows = pivots.clone().chain(found.iter().map(|&row| row as usize));
            all_rows.zip(0..).for_each(|(row, place)| local[row] = place);

            for entry in own_children().flat_map(|child| child.rows.clone()) {
                in_parent[entry] = local[rows[entry] as usize];
            }
            for pivot in pivots.clone() {
                for source in pattern.span(order[pivot] as usize) {
                    let row = position[pattern.indices[source] as usize] as usize;
                    if row >= pivot {
                        entries.push((local[row], source as u32));
                    }
                }
                entry_starts.push(entries.len() as u32);
            }

            // Arithmetic, plus assembly at the price of 40 operations an entry.
            let work = ((count + found.len()) as f64).powi(2) * (count as f64 + 20.0);
            let front = Front {
                pivots: pivots.clone(),
                rows: rows.len()..rows.len() + found.len(),
                children: child_range.clone(),
                parent: (parent != NONE).then_some(parent as usize),
                offset,
                first_descendant: own_children()
                    .next()
                    .map_or(fronts.len(), |c| c.first_descendant),
                subtree_work: work + own_children().map(|child| child.subtree_work).sum::<f64>(),
                seat: None,
            };
            (first, first_child, offset) = (pivots.end, child_range.end, front.panel().end);
            rows.extend_from_slice(&found);
            in_parent.resize(rows.len(), 0);
            fronts.push(front);
        }
        let whole = Forest { fronts: &fronts, children: &children, rows: &rows }.cut();
        let (stored_entries, for_small_fronts) = (offset, small::seat(&mut fronts, &children));
        Self {
            order,
            fronts,
            in_parent,
            children,
            entry_starts,
            entries,
            stored_entries,
            for_small_fronts,
            whole,
        }
    }
}
