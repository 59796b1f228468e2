//! One test only, so that its thread makes the first pool of the process.

use std::panic::catch_unwind;
use std::sync::Barrier;
use std::thread::current;
use uadi_sparse::threads::{count, join, map, run};

/// The threads at hand in a call, and whether the caller does its work.
fn seen_with(threads: usize) -> (usize, bool) {
    let caller = current().id();
    run(threads, || Ok((count(), current().id() == caller))).unwrap()
}

#[test]
fn each_call_has_the_threads_that_it_asks_for() {
    assert_eq!(seen_with(2), (2, true));
    let both = Barrier::new(2);
    run(2, || Ok(join(|| both.wait(), || both.wait()))).unwrap();

    assert_eq!((count(), seen_with(1)), (1, (1, true)));
    let workers = run(1, || Ok(map(vec![(); 1000], |()| current().id()))).unwrap();
    assert!(workers.iter().all(|&worker| worker == current().id()));

    assert!(catch_unwind(|| run::<()>(2, || panic!("on purpose"))).is_err());
    assert_eq!(count(), 1);

    assert_eq!((seen_with(3).0, seen_with(2).0, count()), (3, 2, 1));
    assert_eq!(std::thread::spawn(|| seen_with(2).0).join().unwrap(), 2);
}
