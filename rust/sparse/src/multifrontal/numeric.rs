//! The walk up the tree: assemble each front, eliminate it, and hand its update to its parent.

use super::buffers::{Buffer, Buffers};
use super::dense::Panels;
use super::extend_add::Update;
use super::{Front, Multifrontal};
use crate::scalar::Scalar;
use crate::sweep::Factors;
use crate::{Result, threads};
use std::marker::PhantomData;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{PoisonError, RwLock};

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

/// All the memory that a factorization works in. The next one allocates nothing.
#[derive(Default)]
pub(crate) struct Scratch {
    buffers: Buffers,
    /// One for each front.
    slots: Vec<Slot>,
    /// The fronts whose subtrees are one task each.
    tasks: Vec<usize>,
}

#[derive(Default)]
struct Slot {
    /// From when the front is eliminated until its parent is.
    update: RwLock<Buffer>,
    /// Above the tasks, the one that finishes a front's last child goes on with the front.
    children_left: AtomicUsize,
}

impl Slot {
    fn replace(&self, update: Buffer) -> Buffer {
        std::mem::replace(&mut self.update.write().unwrap_or_else(PoisonError::into_inner), update)
    }
}

struct Walk<'a, T, M> {
    layout: &'a Multifrontal,
    matrix: M,
    scratch: &'a Scratch,
    pivots: Shared<'a, T>,
    lower: Shared<'a, T>,
    upper: Option<Shared<'a, T>>,
}

impl Multifrontal {
    /// `matrix(line, position, by_columns)` is the entry at a position of the pencil's pattern,
    /// which lies in the column `line`, or else in that row.
    pub fn factor<T: Scalar>(
        &self,
        matrix: impl Fn(usize, usize, bool) -> T + Sync,
        out: Factors<T>,
        scratch: &mut Scratch,
    ) -> Result<()> {
        self.divide_work(scratch);
        let (pivots, lower) = (Shared::new(out.pivots), Shared::new(out.lower));
        let upper = out.upper.map(Shared::new);
        let walk = Walk { layout: self, matrix, scratch, pivots, lower, upper };
        threads::for_each_of(&walk.scratch.tasks, |&root| walk.subtree_and_above(root))
    }

    fn divide_work(&self, scratch: &mut Scratch) {
        let roots = self.fronts.iter().filter(|front| front.parent.is_none());
        let total: f64 = roots.map(|front| front.subtree_work).sum();
        let limit = match threads::count() {
            1 => f64::INFINITY,
            count => SMALLEST_TASK.max(total / (TASKS_PER_THREAD * count as f64)),
        };
        let is_split = |front: &Front| front.subtree_work > limit && !front.children.is_empty();
        scratch.buffers.prepare();
        scratch.slots.resize_with(self.fronts.len(), Slot::default);
        scratch.tasks.clear();
        for (index, front) in self.fronts.iter().enumerate() {
            if is_split(front) {
                *scratch.slots[index].children_left.get_mut() = front.children.len();
            } else if front.parent.is_none_or(|parent| is_split(&self.fronts[parent])) {
                scratch.tasks.push(index);
            }
        }
    }
}

impl<T: Scalar, M: Fn(usize, usize, bool) -> T + Sync> Walk<'_, T, M> {
    fn subtree_and_above(&self, mut root: usize) -> Result<()> {
        let fronts = &self.layout.fronts;
        (fronts[root].first_descendant..=root).try_for_each(|front| self.eliminate(front))?;
        while let Some(parent) = fronts[root].parent {
            if self.scratch.slots[parent].children_left.fetch_sub(1, Ordering::AcqRel) > 1 {
                break;
            }
            self.eliminate(parent)?;
            root = parent;
        }
        Ok(())
    }

    /// Uses up the updates of the front's children, and leaves its own.
    fn eliminate(&self, index: usize) -> Result<()> {
        let (front, Scratch { buffers, slots, .. }) = (&self.layout.fronts[index], self.scratch);
        let symmetric = self.upper.is_none();
        // SAFETY: the pivots and panels of different fronts are disjoint. Each front is in one
        // task's subtree, or is entered only by the task that counts its children down to zero.
        let (pivots, lower, upper) = unsafe {
            let upper = self.upper.as_ref().map(|upper| upper.claim(front.panel()));
            (self.pivots.claim(front.pivots.clone()), self.lower.claim(front.panel()), upper)
        };
        let (k, height) = (pivots.len(), front.height());
        let mut stand_in = None;
        let upper = match upper {
            Some(upper) => {
                threads::by_columns(upper, 0..k, &|part, columns| {
                    self.assemble(front, part, columns.clone(), false);
                    self.for_children(front, |update| update.add_rows(part, columns.clone()));
                });
                upper
            }
            None => stand_in.insert(buffers.take::<T>(lower.len())?).values_mut(),
        };
        threads::by_columns(lower, 0..k, &|part, columns| {
            self.assemble(front, part, columns.clone(), true);
            self.for_children(front, |update| update.add_columns(part, columns.clone(), 0, true));
        });
        // The product overwrites the update, so it needs no zeroing, and the children come after.
        let mut own = buffers.take::<T>(front.rows.len().pow(2))?;
        Panels { lower, upper, pivots, height, symmetric }.eliminate(own.values_mut())?;
        if k < height {
            threads::by_columns(own.values_mut(), k..height, &|part, columns| {
                self.for_children(front, |x| x.add_columns(part, columns.clone(), k, symmetric));
            });
        }
        for &child in &self.layout.children[front.children.clone()] {
            buffers.put_back(slots[child as usize].replace(Buffer::default()));
        }
        match front.parent {
            Some(_) => drop(slots[index].replace(own)),
            None => buffers.put_back(own),
        }
        stand_in.into_iter().for_each(|buffer| buffers.put_back(buffer));
        Ok(())
    }

    fn for_children(&self, front: &Front, mut add: impl FnMut(Update<T>)) {
        for &child in &self.layout.children[front.children.clone()] {
            let update = self.scratch.slots[child as usize].update.read();
            let places = &self.layout.in_parent[self.layout.fronts[child as usize].rows.clone()];
            add(Update { values: update.unwrap_or_else(PoisonError::into_inner).values(), places });
        }
    }

    /// The pencil's own entries in some columns of a panel: its columns for L, its rows for U.
    fn assemble(&self, front: &Front, part: &mut [T], columns: Range<usize>, by_columns: bool) {
        let Multifrontal { order, entry_starts: starts, entries, .. } = self.layout;
        part.fill(T::zeroed());
        let pivots = front.pivots.start + columns.start..;
        for (pivot, column) in pivots.zip(part.chunks_exact_mut(front.height())) {
            let line = order[pivot] as usize;
            for &(row, source) in &entries[starts[pivot] as usize..starts[pivot + 1] as usize] {
                column[row as usize] = (self.matrix)(line, source as usize, by_columns);
            }
        }
    }
}
