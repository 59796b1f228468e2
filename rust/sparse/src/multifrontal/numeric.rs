//! The walk up the tree: assemble each front, eliminate it, and hand its update to its parent.

use super::buffers::{Lease, lock};
use super::dense::Panels;
use super::{Buffers, Front, Multifrontal};
use crate::scalar::Scalar;
use crate::sweep::Factors;
use crate::{Pencil, Result, threads};
use std::marker::PhantomData;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Subtrees are cut so that each thread gets about this many, to even out their sizes.
const TASKS_PER_THREAD: f64 = 8.0;
/// Less work than this is done before a second thread would wake.
const SMALLEST_TASK: f64 = 2e6;

/// A slice that several threads write, each in ranges of its own.
struct Shared<'a, T>(*mut T, usize, PhantomData<&'a mut [T]>);

// SAFETY: it is a `&mut [T]` of which `claim` hands each part to one thread at a time.
unsafe impl<T: Send> Sync for Shared<'_, T> {}

impl<'a, T> Shared<'a, T> {
    fn new(values: &'a mut [T]) -> Self {
        Self(values.as_mut_ptr(), values.len(), PhantomData)
    }

    /// # Safety
    /// No other live claim may overlap `range`.
    unsafe fn claim(&self, range: Range<usize>) -> &'a mut [T] {
        assert!(range.start <= range.end && range.end <= self.1);
        // SAFETY: the range is inside the slice, and the caller has it alone.
        unsafe { std::slice::from_raw_parts_mut(self.0.add(range.start), range.len()) }
    }
}

struct Walk<'a, T> {
    layout: &'a Multifrontal,
    pencil: &'a Pencil,
    shift: T,
    buffers: &'a Buffers,
    pivots: Shared<'a, T>,
    lower: Shared<'a, T>,
    upper: Option<Shared<'a, T>>,
}

/// A front whose children are done by several tasks. The last of them goes on with it.
struct Junction<'a> {
    front: usize,
    waiting_for: AtomicUsize,
    updates: Mutex<Vec<(usize, Lease<'a>)>>,
}

impl Multifrontal {
    pub fn factor<T: Scalar>(
        &self,
        pencil: &Pencil,
        shift: T,
        out: Factors<T>,
        buffers: &mut Buffers,
    ) -> Result<()> {
        buffers.prepare();
        let (pivots, lower) = (Shared::new(out.pivots), Shared::new(out.lower));
        let upper = out.upper.map(Shared::new);
        let walk = Walk { layout: self, pencil, shift, buffers, pivots, lower, upper };

        let roots = self.fronts.iter().filter(|front| front.parent.is_none());
        let total: f64 = roots.map(|front| front.subtree_work).sum();
        let limit = match threads::count() {
            1 => f64::INFINITY,
            count => SMALLEST_TASK.max(total / (TASKS_PER_THREAD * count as f64)),
        };
        let is_junction = |front: &Front| front.subtree_work > limit && !front.children.is_empty();
        let (mut junctions, mut subtrees) = (Vec::new(), Vec::new());
        for (index, front) in self.fronts.iter().enumerate() {
            if is_junction(front) {
                let waiting_for = AtomicUsize::new(front.children.len());
                junctions.push(Junction { front: index, waiting_for, updates: Mutex::default() });
            } else if front.parent.is_none_or(|parent| is_junction(&self.fronts[parent])) {
                subtrees.push(index);
            }
        }
        threads::for_each(subtrees, |root| walk.subtree_and_above(root, &junctions))
    }
}

impl<'a, T: Scalar> Walk<'a, T> {
    fn subtree_and_above(&self, mut root: usize, junctions: &[Junction<'a>]) -> Result<()> {
        let fronts = &self.layout.fronts;
        let mut stack = Vec::new();
        for front in &fronts[fronts[root].first_descendant..=root] {
            self.eliminate(front, &mut stack)?;
        }
        while let Some(parent) = fronts[root].parent {
            let junction =
                &junctions[junctions.partition_point(|junction| junction.front < parent)];
            lock(&junction.updates).extend(stack.pop().map(|update| (root, update)));
            if junction.waiting_for.fetch_sub(1, Ordering::AcqRel) > 1 {
                break;
            }
            // In the order of the children, so that rounding does not depend on who came first.
            let mut updates = std::mem::take(&mut *lock(&junction.updates));
            updates.sort_unstable_by_key(|update| update.0);
            stack.extend(updates.into_iter().map(|update| update.1));
            self.eliminate(&fronts[parent], &mut stack)?;
            root = parent;
        }
        Ok(())
    }

    /// Replaces the updates of the front's children, on top of `stack`, by its own.
    fn eliminate(&self, front: &Front, stack: &mut Vec<Lease<'a>>) -> Result<()> {
        let symmetric = self.upper.is_none();
        // SAFETY: the pivots and panels of different fronts are disjoint. Each front is in one
        // subtree or is one junction, which only the task that counts it down to zero enters.
        let (pivots, lower, upper) = unsafe {
            let upper = self.upper.as_ref().map(|upper| upper.claim(front.panel()));
            (self.pivots.claim(front.pivots.clone()), self.lower.claim(front.panel()), upper)
        };
        let mut scratch;
        let upper = match upper {
            Some(upper) => {
                self.assemble(front, upper, false);
                upper
            }
            None => {
                scratch = self.buffers.lease::<T>(lower.len())?;
                scratch.values()
            }
        };
        self.assemble(front, lower, true);
        let mut panels = Panels { lower, upper, pivots, height: front.height(), symmetric };

        let base = stack.len() - front.children.len();
        let places = |child: usize| {
            let child = self.layout.children[front.children.start + child] as usize;
            &self.layout.in_parent[self.layout.fronts[child].rows.clone()]
        };
        for (child, update) in stack[base..].iter_mut().enumerate() {
            add_to_panels(&mut panels, places(child), update.values());
        }
        // The product overwrites the update, so it needs no zeroing, and the children come after.
        let mut own = self.buffers.lease::<T>(front.rows.len().pow(2))?;
        panels.eliminate(own.values())?;
        for (child, mut update) in stack.drain(base..).enumerate() {
            add_to_update(own.values::<T>(), front, symmetric, places(child), update.values());
        }
        stack.push(own);
        Ok(())
    }

    /// The pencil's own entries: its columns for L, its rows for U.
    fn assemble(&self, front: &Front, panel: &mut [T], by_columns: bool) {
        let (values, starts) = (self.pencil.rows(by_columns).values, &self.layout.entry_starts);
        panel.fill(T::real(0.0));
        for (pivot, column) in front.pivots.clone().zip(panel.chunks_exact_mut(front.height())) {
            for &(row, source) in
                &self.layout.entries[starts[pivot] as usize..starts[pivot + 1] as usize]
            {
                let [a, e] = values[source as usize];
                column[row as usize] = self.shift.shifted(a, e);
            }
        }
    }
}

/// `target[places − skip] += source`
#[inline(always)]
fn scatter_add<T: Scalar>(target: &mut [T], places: &[u32], skip: usize, source: &[T]) {
    for (&place, &value) in places.iter().zip(source) {
        target[place as usize - skip] += value;
    }
}

/// Adds the rows and columns of a child's update that meet the pivots.
fn add_to_panels<T: Scalar>(panels: &mut Panels<T>, places: &[u32], update: &[T]) {
    let (height, size) = (panels.height, places.len());
    let on_pivots = places.partition_point(|&place| (place as usize) < panels.pivots.len());
    for j in 0..on_pivots {
        let target = &mut panels.lower[places[j] as usize * height..][..height];
        scatter_add(target, &places[j..], 0, &update[j * size + j..]);
    }
    if panels.symmetric {
        return;
    }
    // Rows of the update are columns of U. A few at a time, to use each cache line whole.
    for first in (0..on_pivots).step_by(8) {
        for j in first + 1..size {
            for i in first..(first + 8).min(on_pivots).min(j) {
                panels.upper[places[i] as usize * height + places[j] as usize] +=
                    update[j * size + i];
            }
        }
    }
}

/// Adds the rest of a child's update to the front's own.
fn add_to_update<T: Scalar>(
    own: &mut [T],
    front: &Front,
    symmetric: bool,
    places: &[u32],
    update: &[T],
) {
    let (k, r, size) = (front.pivots.len(), front.rows.len(), places.len());
    let on_pivots = places.partition_point(|&place| (place as usize) < k);
    for j in on_pivots..size {
        let first = if symmetric { j } else { on_pivots };
        let target = &mut own[(places[j] as usize - k) * r..][..r];
        scatter_add(target, &places[first..], k, &update[j * size + first..]);
    }
}
