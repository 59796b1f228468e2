//! Thread pools of our own: rayon's global pool has no threads in a forked child.

use crate::{Error, Result, packing};
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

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

/// The process that made the first pool, or 0.
static FIRST_MADE_IN: AtomicU32 = AtomicU32::new(0);

thread_local! {
    // One pool a calling thread: no lock that a fork could inherit, and no queueing behind others.
    static POOL: RefCell<Option<Owned>> = const { RefCell::new(None) };
    /// Whether this thread is a member of the first pool, but is in no call that may use it.
    static IS_OFF_DUTY: Cell<bool> = const { Cell::new(false) };
}

/// Takes that member off duty when it is dropped, which a panic does too.
struct Duty;

impl Drop for Duty {
    fn drop(&mut self) {
        IS_OFF_DUTY.set(true);
    }
}

/// Runs `work` with the functions of [`crate::threads`] spread over `threads` threads.
pub fn run<R: Send>(threads: usize, work: impl FnOnce() -> Result<R> + Send) -> Result<R> {
    packing::reserve()?;
    if threads <= 1 {
        return work();
    }
    let process = std::process::id();
    let pool = &*pool_of(threads, process)?;
    if IS_OFF_DUTY.get() && FIRST_MADE_IN.load(Relaxed) != process {
        // A member that waits takes locks of its own pool, which the fork may have left held.
        return on_new_thread(|| pool.install(work));
    }
    let _duty = IS_OFF_DUTY.replace(false).then(|| Duty);
    pool.install(work)
}

/// The number of threads at hand: 1 outside [`run`].
pub fn count() -> usize {
    let is_at_work = rayon::current_thread_index().is_some() && !IS_OFF_DUTY.get();
    if is_at_work { rayon::current_num_threads() } else { 1 }
}

fn pool_of(threads: usize, process: u32) -> Result<Rc<ThreadPool>> {
    let kept = POOL.with_borrow(|owned| {
        let pool = owned.as_ref().filter(|owned| owned.process == process)?.pool.clone();
        pool.filter(|pool| pool.current_num_threads() == threads)
    });
    if let Some(pool) = kept {
        return Ok(pool);
    }
    let mut builder = ThreadPoolBuilder::new().num_threads(threads);
    // A caller that is a member of its pool keeps its core and its caches, and each call wakes one
    // thread fewer. Rayon never frees the queues of such a pool, so only the first is made so.
    if FIRST_MADE_IN.compare_exchange(0, process, Relaxed, Relaxed).is_ok() {
        IS_OFF_DUTY.set(true);
        builder = builder.use_current_thread();
    }
    let pool = Rc::new(builder.build().map_err(system_error)?);
    // One at a time, so that no two count on the same room.
    let turn = Mutex::new(());
    let reserved = pool.broadcast(|_| turn.lock().map_or(Ok(()), |_turn| packing::reserve()));
    reserved.into_iter().collect::<Result<()>>()?;
    POOL.set(Some(Owned { process, pool: Some(pool.clone()) }));
    Ok(pool)
}

fn on_new_thread<R: Send>(work: impl FnOnce() -> Result<R> + Send) -> Result<R> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, work).map_err(system_error)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn system_error(error: impl ToString) -> Error {
    Error::System(error.to_string())
}
