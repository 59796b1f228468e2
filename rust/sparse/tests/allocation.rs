//! A further factorization works in the memory of the one before.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Arc;
use uadi_sparse::{Analysis, Csc, Method, Pencil, Precision, c64};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every request goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are those that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `alloc` got the pointer from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Each of n states is coupled to those at the given distances, by `−drift` and `+drift` beside 1.
fn mesh(n: i32, distances: &[i32], drift: f64) -> Pencil {
    let mut offsets: Vec<i32> = distances.iter().flat_map(|&d| [-d, d]).chain([0]).collect();
    offsets.sort_unstable();
    let (mut starts, mut rows, mut values) = (vec![0], Vec::new(), Vec::new());
    for column in 0..n {
        for &offset in offsets.iter().filter(|&offset| (0..n).contains(&(column + offset))) {
            rows.push(column + offset);
            values.push(if offset == 0 { -9.0 } else { 1.0 + drift * f64::from(offset.signum()) });
        }
        starts.push(rows.len() as i32);
    }
    Pencil::new(n as usize, Csc { starts: &starts, rows: &rows, values: &values }, None).unwrap()
}

#[test]
fn refactorization_allocates_nothing() {
    let cases = [
        (&[1][..], Precision::Double, Method::Simplicial),
        (&[1, 11, 121][..], Precision::Double, Method::Multifrontal),
        (&[1, 11, 121][..], Precision::Single, Method::Single),
    ];
    for (distances, precision, method) in cases {
        for (drift, imaginary) in [(0.0, 0.0), (0.0, 1.0), (0.3, 0.0), (0.3, 1.0)] {
            let analysis = Arc::new(Analysis::new(Arc::new(mesh(1331, distances, drift))).unwrap());
            let allocations = |real: f64| {
                let before = ALLOCATIONS.get();
                let factorization = analysis.factor(c64::new(real, imaginary), precision);
                assert_eq!(factorization.unwrap().method(), method);
                ALLOCATIONS.get() - before
            };
            assert!(allocations(-1.0) > 0);
            assert_eq!(allocations(-2.0), 0, "{method:?}, drift {drift}, shift {imaginary}j");
        }
    }
}
