//! The elimination tree of an ordered pattern, and the size of each column of its factor.

use crate::pattern::Pattern;

/// The parent of a root.
pub(crate) const NONE: u32 = u32::MAX;

/// An ordering in which every subtree is a range that ends in its root.
pub(crate) struct Tree {
    /// The original index of each pivot.
    pub order: Vec<u32>,
    pub parent: Vec<u32>,
    /// Entries below the diagonal in each column of L.
    pub below: Vec<u32>,
}

impl Tree {
    /// The tree of `order`, renumbered in postorder, which changes no fill.
    pub fn new(pattern: &Pattern, order: &[u32]) -> Self {
        let parent = parents(pattern, order);
        let number = postorder(&parent);
        let visit = inverse(&number);
        let renumbered = |node: u32| if node == NONE { NONE } else { number[node as usize] };
        let order: Vec<u32> = visit.iter().map(|&node| order[node as usize]).collect();
        let parent: Vec<u32> =
            visit.iter().map(|&node| renumbered(parent[node as usize])).collect();
        let below = column_counts(pattern, &order, &parent);
        Self { order, parent, below }
    }

    /// Entries of L below its diagonal.
    pub fn fill(&self) -> f64 {
        self.below.iter().map(|&count| f64::from(count)).sum()
    }

    /// Floating-point operations of a real symmetric factorization.
    pub fn operations(&self) -> f64 {
        self.below.iter().map(|&count| f64::from(count).powi(2)).sum()
    }
}

pub(crate) fn inverse(permutation: &[u32]) -> Vec<u32> {
    let mut inverse = vec![0; permutation.len()];
    for (index, &image) in permutation.iter().enumerate() {
        inverse[image as usize] = index as u32;
    }
    inverse
}

/// The number of each node in a postorder of a forest in which parents follow their children.
pub(crate) fn postorder(parent: &[u32]) -> Vec<u32> {
    let n = parent.len();
    let mut size = vec![1u32; n];
    for node in 0..n {
        if parent[node] != NONE {
            size[parent[node] as usize] += size[node];
        }
    }
    // Each node takes the end of the range that its parent still has free.
    let (mut number, mut free_end, mut roots_end) = (vec![0; n], vec![0; n], n as u32);
    for node in (0..n).rev() {
        let end = match parent[node] {
            NONE => &mut roots_end,
            parent => &mut free_end[parent as usize],
        };
        number[node] = *end - 1;
        *end -= size[node];
        free_end[node] = number[node];
    }
    number
}

/// Liu's algorithm, with path compression.
fn parents(pattern: &Pattern, order: &[u32]) -> Vec<u32> {
    let position = inverse(order);
    let (mut parent, mut ancestor) = (vec![NONE; order.len()], vec![NONE; order.len()]);
    for (pivot, &original) in (0..).zip(order) {
        for &neighbour in pattern.neighbours(original as usize) {
            let mut node = position[neighbour as usize];
            while node < pivot {
                let next = std::mem::replace(&mut ancestor[node as usize], pivot);
                if next == NONE {
                    parent[node as usize] = pivot;
                }
                node = next;
            }
        }
    }
    parent
}

/// Row i of L is a subtree with root i. Put +1 on each of its entries in A, −1 where two
/// consecutive ones meet and −1 on i: sums over subtrees then count the rows that cross each
/// column (Gilbert, Ng and Peyton).
fn column_counts(pattern: &Pattern, order: &[u32], parent: &[u32]) -> Vec<u32> {
    let (n, position) = (order.len(), inverse(order));
    let mut weight = vec![0i64; n];
    let mut last_entry = vec![NONE; n];
    let mut link: Vec<u32> = (0..n as u32).collect();
    for column in 0..n {
        for &neighbour in pattern.neighbours(order[column] as usize) {
            let row = position[neighbour as usize] as usize;
            if row > column {
                let meeting = match std::mem::replace(&mut last_entry[row], column as u32) {
                    NONE => row,
                    previous => representative(&mut link, previous as usize),
                };
                weight[column] += 1;
                weight[meeting] -= 1;
            }
        }
        if parent[column] != NONE {
            link[column] = parent[column];
            weight[parent[column] as usize] += weight[column];
        }
    }
    weight.into_iter().map(|count| count as u32).collect()
}

fn representative(link: &mut [u32], mut node: usize) -> usize {
    while link[node] as usize != node {
        link[node] = link[link[node] as usize];
        node = link[node] as usize;
    }
    node
}
