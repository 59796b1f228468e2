//! Thread pools of our own: rayon's global pool has no threads in a forked child.

use crate::{Error, Result};
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

/// A pool, and the process that its threads live in.
struct Owned {
    process: u32,
    pool: Option<Rc<ThreadPool>>,
}

impl Drop for Owned {
    fn drop(&mut self) {
        if self.process != std::process::id() {
            // Shutting it down would wait on locks of threads that the fork left behind.
            std::mem::forget(self.pool.take());
        }
    }
}

thread_local! {
    // One pool a calling thread: no lock that a fork could inherit, and no queueing behind others.
    static POOL: RefCell<Option<Owned>> = const { RefCell::new(None) };
}

/// Runs `work` with [`join`] and [`for_each`] spread over `threads` threads.
pub fn run<R: Send>(threads: usize, work: impl FnOnce() -> Result<R> + Send) -> Result<R> {
    if threads <= 1 {
        return work();
    }
    let process = std::process::id();
    let kept = POOL.with_borrow(|owned| {
        let pool = owned.as_ref().filter(|owned| owned.process == process)?.pool.clone();
        pool.filter(|pool| pool.current_num_threads() == threads)
    });
    let pool = match kept {
        Some(pool) => pool,
        None => {
            let built = ThreadPoolBuilder::new().num_threads(threads).build();
            let pool = Rc::new(built.map_err(|error| Error::System(error.to_string()))?);
            POOL.set(Some(Owned { process, pool: Some(pool.clone()) }));
            pool
        }
    };
    pool.install(work)
}

/// The number of threads at hand: 1 outside [`run`].
pub fn count() -> usize {
    rayon::current_thread_index().map_or(1, |_| rayon::current_num_threads())
}

/// Runs both, at the same time if there are threads for it.
pub fn join<A: Send, B: Send>(
    first: impl FnOnce() -> A + Send,
    second: impl FnOnce() -> B + Send,
) -> (A, B) {
    if count() > 1 { rayon::join(first, second) } else { (first(), second()) }
}

/// Calls `work` on parts of a column-major matrix, with the range of each part's columns.
/// A small matrix is one part.
pub(crate) fn by_columns<T: Send>(
    matrix: &mut [T],
    columns: Range<usize>,
    work: &(dyn Fn(&mut [T], Range<usize>) + Sync),
) {
    const LARGEST_PART: usize = 256 << 10;
    if size_of_val(matrix) <= LARGEST_PART || columns.len() < 2 {
        return work(matrix, columns);
    }
    let (half, height) = (columns.len() / 2, matrix.len() / columns.len());
    let ((left, right), middle) = (matrix.split_at_mut(half * height), columns.start + half);
    join(
        || by_columns(left, columns.start..middle, work),
        || by_columns(right, middle..columns.end, work),
    );
}

/// Applies `work` to every item, and stops at an error.
pub fn for_each<T: Send>(
    items: Vec<T>,
    work: impl Fn(T) -> Result<()> + Sync + Send,
) -> Result<()> {
    if count() > 1 && items.len() > 1 {
        items.into_par_iter().with_max_len(1).try_for_each(work)
    } else {
        items.into_iter().try_for_each(work)
    }
}

/// The outcome of `work` for every item, in order.
pub fn map<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> R + Sync + Send) -> Vec<R> {
    if count() > 1 && items.len() > 1 {
        items.into_par_iter().with_max_len(1).map(work).collect()
    } else {
        items.into_iter().map(work).collect()
    }
}

/// [`for_each`] for borrowed items.
pub fn for_each_of<T: Sync>(
    items: &[T],
    work: impl Fn(&T) -> Result<()> + Sync + Send,
) -> Result<()> {
    if count() > 1 && items.len() > 1 {
        items.par_iter().with_max_len(1).try_for_each(work)
    } else {
        items.iter().try_for_each(work)
    }
}
