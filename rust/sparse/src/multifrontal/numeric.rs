//! The walk up the tree: assemble each front, eliminate it, and hand its update to its parent.

use super::buffers::{Buffer, Buffers};
use super::dense::Panels;
use super::extend_add::Update;
use super::small::{self, Seat, Square};
use super::{Front, Multifrontal, strips};
use crate::scalar::Scalar;
use crate::simd::Simd;
use crate::sweep::Factors;
use crate::{Result, threads, with_simd};
use std::marker::PhantomData;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{PoisonError, RwLock};

/// Subtrees are cut so that each thread gets about this many, to even out their sizes.
const TASKS_PER_THREAD: f64 = 8.0;
/// Less work than this is done before a second thread would wake.
const SMALLEST_TASK: f64 = 2e6;
/// So many entries of any type fill a cache line.
const ALIGNMENT: usize = 16;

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
    /// A subtree with more work than this is split into tasks.
    limit: f64,
}

impl Scratch {
    #[inline(always)]
    fn is_split(&self, front: &Front) -> bool {
        front.subtree_work > self.limit && !front.children.is_empty()
    }

    /// Whether the updates of this front's small children wait for it on their task's stack.
    #[inline(always)]
    fn takes_from_stack(&self, front: &Front) -> bool {
        front.seat.is_some() && !self.is_split(front)
    }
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
        scratch.limit = match threads::count() {
            1 => f64::INFINITY,
            count => SMALLEST_TASK.max(total / (TASKS_PER_THREAD * count as f64)),
        };
        scratch.buffers.prepare();
        scratch.slots.resize_with(self.fronts.len(), Slot::default);
        scratch.tasks.clear();
        for (index, front) in self.fronts.iter().enumerate() {
            if scratch.is_split(front) {
                *scratch.slots[index].children_left.get_mut() = front.children.len();
            } else if front.parent.is_none_or(|parent| scratch.is_split(&self.fronts[parent])) {
                scratch.tasks.push(index);
            }
        }
    }
}

impl<T: Scalar, M: Fn(usize, usize, bool) -> T + Sync> Walk<'_, T, M> {
    fn subtree_and_above(&self, mut root: usize) -> Result<()> {
        let (fronts, sizes) = (&self.layout.fronts, self.layout.for_small_fronts);
        let mut buffer = self.scratch.buffers.take::<T>(sizes.iter().sum::<usize>() + ALIGNMENT)?;
        let room = buffer.values_mut::<T>();
        let skip = room.as_ptr().align_offset(64).min(ALIGNMENT);
        let room = &mut room[skip..];
        (fronts[root].first_descendant..=root).try_for_each(|front| self.eliminate(front, room))?;
        while let Some(parent) = fronts[root].parent {
            if self.scratch.slots[parent].children_left.fetch_sub(1, Ordering::AcqRel) > 1 {
                break;
            }
            self.eliminate(parent, room)?;
            root = parent;
        }
        self.scratch.buffers.put_back(buffer);
        Ok(())
    }

    /// Uses up the updates of the front's children, and leaves its own.
    fn eliminate(&self, index: usize, room: &mut [T]) -> Result<()> {
        let front = &self.layout.fronts[index];
        // SAFETY: the pivots and panels of different fronts are disjoint. Each front is in one
        // task's subtree, or is entered only by the task that counts its children down to zero.
        let out = unsafe {
            Factors {
                pivots: self.pivots.claim(front.pivots.clone()),
                lower: self.lower.claim(front.panel()),
                upper: self.upper.as_ref().map(|upper| upper.claim(front.panel())),
            }
        };
        let update = match front.seat {
            None => Some(self.eliminate_large(front, out)?),
            Some(seat) => with_simd!(simd => self.eliminate_small(simd, front, seat, out, room))?,
        };
        match (update, front.parent) {
            (Some(update), Some(_)) => drop(self.scratch.slots[index].replace(update)),
            (Some(update), None) => self.scratch.buffers.put_back(update),
            (None, _) => {}
        }
        Ok(())
    }

    /// Returns its update, unless that can stay on the stack.
    #[inline(always)]
    fn eliminate_small(
        &self,
        simd: impl Simd,
        front: &Front,
        seat: Seat,
        out: Factors<T>,
        room: &mut [T],
    ) -> Result<Option<Buffer>> {
        let Multifrontal { fronts, in_parent, for_small_fronts: sizes, .. } = self.layout;
        let (Scratch { buffers, slots, .. }, symmetric) = (self.scratch, self.upper.is_none());
        let (even, rest) = room.split_at_mut(sizes[0]);
        let (odd, for_strip) = rest.split_at_mut(sizes[1]);
        let (own, other) = if seat.stack == 0 { (even, odd) } else { (odd, even) };
        let (height, stride) = (front.height(), small::stride(front.height()));
        let values = &mut own[seat.offset..][..height * stride];
        values.fill(T::zeroed());
        for (j, pivot) in front.pivots.clone().enumerate() {
            self.for_entries(pivot, true, |row, entry| values[j * stride + row] = entry);
            if !symmetric {
                self.for_entries(pivot, false, |row, entry| values[row * stride + j] = entry);
            }
        }
        let mut square = Square { values, height, symmetric };
        for &index in &self.layout.children[front.children.clone()] {
            let child = &fronts[index as usize];
            let places = &in_parent[child.rows.clone()];
            match child.seat.filter(|_| self.scratch.takes_from_stack(front)) {
                Some(Seat { offset, .. }) => {
                    let stride = small::stride(child.height());
                    let update = &other[offset + child.pivots.len() * (stride + 1)..];
                    square.add((update, stride), places);
                }
                None => {
                    let update = slots[index as usize].replace(Buffer::default());
                    square.add((update.values(), places.len()), places);
                    buffers.put_back(update);
                }
            }
        }
        square.eliminate(simd, out, for_strip)?;
        if front.parent.is_none_or(|parent| self.scratch.takes_from_stack(&fronts[parent])) {
            return Ok(None);
        }
        let (k, r) = (front.pivots.len(), front.rows.len());
        let mut update = buffers.take::<T>(r * r)?;
        for (j, column) in (k..).zip(update.values_mut().chunks_exact_mut(r)) {
            column.copy_from_slice(&square.values[j * stride + k..][..r]);
        }
        Ok(Some(update))
    }

    fn eliminate_large(&self, front: &Front, out: Factors<T>) -> Result<Buffer> {
        let (Scratch { buffers, slots, .. }, symmetric) = (self.scratch, self.upper.is_none());
        let (k, height, pivots) = (front.pivots.len(), front.height(), out.pivots);
        let mut panels = [buffers.take::<T>(k * height)?, buffers.take::<T>(k * height)?];
        let [lower, upper] = panels.each_mut().map(Buffer::values_mut);
        if !symmetric {
            threads::by_columns(upper, 0..k, &|part, columns| {
                self.assemble(front, part, columns.clone(), false);
                self.for_children(front, |update| update.add_rows(part, columns.clone()));
            });
        }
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
        strips::pack((lower, height), 0..k, None, out.lower);
        if let Some(out) = out.upper {
            strips::pack((upper, height), 0..k, Some(pivots), out);
        }
        for &child in &self.layout.children[front.children.clone()] {
            buffers.put_back(slots[child as usize].replace(Buffer::default()));
        }
        panels.into_iter().for_each(|buffer| buffers.put_back(buffer));
        Ok(own)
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
        part.fill(T::zeroed());
        let pivots = front.pivots.start + columns.start..;
        for (pivot, column) in pivots.zip(part.chunks_exact_mut(front.height())) {
            self.for_entries(pivot, by_columns, |row, entry| column[row] = entry);
        }
    }

    /// Those of the pencil from a pivot on, down its column or along its row, by place in the front.
    #[inline(always)]
    fn for_entries(&self, pivot: usize, by_columns: bool, mut visit: impl FnMut(usize, T)) {
        let Multifrontal { order, entry_starts: starts, entries, .. } = self.layout;
        let line = order[pivot] as usize;
        for &(place, source) in &entries[starts[pivot] as usize..starts[pivot + 1] as usize] {
            visit(place as usize, (self.matrix)(line, source as usize, by_columns));
        }
    }
}
