//! The buffer in which faer packs the operands of a product.
//!
//! faer allocates one for each thread at its first large product, and aborts the process if that
//! fails. So each thread makes that product before any real work, once the room is known to be there.

use crate::{Error, Result};
use faer::Mat;
use std::cell::Cell;
use std::collections::HashSet;

/// Assumed where the system does not give the size of the last cache.
const USUAL_CACHE: usize = 32 << 20;
/// faer takes another route, which packs nothing, up to this order.
const LARGEST_UNPACKED: usize = 16;

thread_local! {
    static IS_RESERVED: Cell<bool> = const { Cell::new(false) };
}

/// Twice the last-level caches of the whole machine.
fn buffer_bytes() -> usize {
    let read = |cpu: usize, name: &str| {
        std::fs::read_to_string(format!("/sys/devices/system/cpu/cpu{cpu}/cache/index3/{name}"))
            .ok()
    };
    let kilobytes = read(0, "size").and_then(|text| text.trim().strip_suffix('K')?.parse().ok());
    let caches: HashSet<String> = (0..).map_while(|cpu| read(cpu, "shared_cpu_list")).collect();
    2 * caches.len().max(1) * kilobytes.map_or(USUAL_CACHE, |size: usize| size << 10)
}

/// Gives this thread its buffer, or says that there is no room for it. No page of it is written.
pub(crate) fn reserve() -> Result<()> {
    if IS_RESERVED.get() {
        return Ok(());
    }
    let (bytes, mut trial) = (buffer_bytes() + (1 << 20), Vec::<u8>::new());
    let refusal = Error::Memory { purpose: "the buffer of a matrix product", bytes };
    trial.try_reserve_exact(bytes).map_err(|_| refusal)?;
    drop(std::hint::black_box(trial));
    let square = Mat::<f64>::zeros(4 * LARGEST_UNPACKED, 4 * LARGEST_UNPACKED);
    std::hint::black_box(&square * square.transpose());
    IS_RESERVED.set(true);
    Ok(())
}
