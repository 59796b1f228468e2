//! Memory for updates, kept from one factorization to the next.

use crate::scalar::Scalar;
use crate::{Result, memory, threads};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Free buffers by size class.
type Shelf = Vec<Vec<Vec<f64>>>;

/// Buffers of this many numbers or more are worth sharing between threads, lock and all.
const SHARED_FROM: usize = 1 << 14;

/// One shelf of small buffers for each thread, and a last one of large buffers for all.
#[derive(Default)]
pub(crate) struct Buffers {
    shelves: Vec<Padded>,
}

/// A cache line of its own, so that threads do not contend for each other's locks.
#[derive(Default)]
#[repr(align(128))]
struct Padded(Mutex<Shelf>);

/// A buffer with arbitrary contents, which goes back to its shelf when dropped.
pub(super) struct Lease<'a> {
    shelf: &'a Mutex<Shelf>,
    values: Vec<f64>,
    len: usize,
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn class(len: usize) -> usize {
    len.next_power_of_two().trailing_zeros() as usize
}

impl Buffers {
    pub(super) fn prepare(&mut self) {
        self.shelves.resize_with(threads::count() + 1, Padded::default);
    }

    pub(super) fn lease<T: Scalar>(&self, count: usize) -> Result<Lease<'_>> {
        let len = count * T::PARTS;
        let own = rayon::current_thread_index().unwrap_or(0);
        let shelf = &self.shelves[if len < SHARED_FROM { own } else { self.shelves.len() - 1 }].0;
        let kept = lock(shelf).get_mut(class(len)).and_then(Vec::pop);
        let mut values = kept.unwrap_or_default();
        // Large buffers grow to what is asked: rounding up could double the peak memory.
        let capacity = if len < SHARED_FROM { len.next_power_of_two() } else { len };
        memory::scratch(&mut values, capacity, "a front of the factorization")?;
        Ok(Lease { shelf, values, len })
    }
}

impl Lease<'_> {
    #[inline(always)]
    pub fn values<T: Scalar>(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.values[..self.len])
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let (mut shelf, class) = (lock(self.shelf), class(self.len));
        if shelf.len() <= class {
            shelf.resize_with(class + 1, Vec::new);
        }
        shelf[class].push(std::mem::take(&mut self.values));
    }
}
