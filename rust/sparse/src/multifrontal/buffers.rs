//! Memory for updates, kept from one factorization to the next.

use crate::scalar::Scalar;
use crate::{Result, memory, threads};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Free buffers by size class.
type Shelf = Vec<Vec<Vec<f64>>>;

/// Buffers of this many numbers or more are worth sharing between threads, lock and all.
const SHARED_FROM: usize = 1 << 14;
const PURPOSE: &str = "a front of the factorization";

/// One shelf of small buffers for each thread, and a last one of large buffers for all.
#[derive(Default)]
pub(super) struct Buffers {
    shelves: Vec<Padded>,
}

/// A cache line of its own, so that threads do not contend for each other's locks.
#[derive(Default)]
#[repr(align(128))]
struct Padded(Mutex<Shelf>);

/// Numbers with arbitrary values.
#[derive(Default)]
pub(super) struct Buffer {
    values: Vec<f64>,
    bytes: usize,
    shelf: usize,
}

fn class(bytes: usize) -> usize {
    bytes.div_ceil(8).next_power_of_two().trailing_zeros() as usize
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Buffers {
    pub fn prepare(&mut self) {
        self.shelves.resize_with(threads::count() + 1, Padded::default);
    }

    pub fn take<T: Scalar>(&self, count: usize) -> Result<Buffer> {
        let bytes = count * size_of::<T>();
        let len = bytes.div_ceil(8);
        let own = rayon::current_thread_index().unwrap_or(0);
        let shelf = if len < SHARED_FROM { own } else { self.shelves.len() - 1 };
        let kept = lock(&self.shelves[shelf].0).get_mut(class(bytes)).and_then(Vec::pop);
        let values = match kept.filter(|values| values.len() >= len) {
            Some(values) => values,
            // Any buffer of a class can then serve all of it. Unwritten pages cost nothing.
            None => memory::zeros(len.next_power_of_two(), PURPOSE)
                .or_else(|_| memory::zeros(len, PURPOSE))?,
        };
        Ok(Buffer { values, bytes, shelf })
    }

    pub fn put_back(&self, buffer: Buffer) {
        let (mut shelf, class) = (lock(&self.shelves[buffer.shelf].0), class(buffer.bytes));
        if shelf.len() <= class {
            shelf.resize_with(class + 1, Vec::new);
        }
        shelf[class].push(buffer.values);
    }
}

impl Buffer {
    #[inline(always)]
    pub fn values<T: Scalar>(&self) -> &[T] {
        let bytes: &[u8] = bytemuck::cast_slice(&self.values);
        bytemuck::cast_slice(&bytes[..self.bytes])
    }

    #[inline(always)]
    pub fn values_mut<T: Scalar>(&mut self) -> &mut [T] {
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut self.values);
        bytemuck::cast_slice_mut(&mut bytes[..self.bytes])
    }
}
