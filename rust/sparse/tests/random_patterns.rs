//! Random sparse pencils through every factorization path.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use uadi_sparse::{Analysis, Csc, Error, Method, Pencil, Precision, Rows, Workspace, c64, threads};

/// Entries by (column, row).
type Entries = BTreeMap<(usize, usize), f64>;

#[derive(Debug)]
struct Case {
    n: usize,
    a: Entries,
    shift: c64,
    width: usize,
    transposed: bool,
    threads: usize,
}

/// Diagonally dominant but for a rotation of its rows, which leaves zeros on the diagonal.
fn case() -> impl Strategy<Value = Case> {
    let shape =
        (1usize..120, prop_oneof![Just(2usize), Just(1000)], 0usize..8, any::<bool>(), 0usize..4);
    let entries = prop::collection::vec((0usize..1000, 0usize..1000, -1.0..1.0), 900);
    let solve = (prop_oneof![Just(0.0), -0.4..0.4], 1usize..12, any::<bool>(), 1usize..3);
    (shape, entries, solve).prop_map(|((n, band, density, symmetric, rotation), entries, solve)| {
        let mut a = Entries::new();
        for &(column, offset, value) in &entries[..n * density] {
            let (column, row) =
                (column % n, (column % n + offset % band).min(column % n + offset % n) % n);
            a.insert((column, row), value);
            if symmetric {
                a.insert((row, column), value);
            }
        }
        let dominant = 1.0 + a.values().map(|value| value.abs()).sum::<f64>();
        a.extend((0..n).map(|i| ((i, i), -dominant)));
        let rotation = usize::from(rotation == 0);
        let a = a.into_iter().map(|((column, row), value)| ((column, (row + rotation) % n), value));
        let (imaginary, width, transposed, threads) = solve;
        Case { n, a: a.collect(), shift: c64::new(0.0, imaginary), width, transposed, threads }
    })
}

fn pencil(n: usize, a: &Entries) -> Pencil {
    let starts: Vec<i32> = (0..=n).map(|column| a.range(..(column, 0)).count() as i32).collect();
    let rows: Vec<i32> = a.keys().map(|&(_, row)| row as i32).collect();
    let values: Vec<f64> = a.values().copied().collect();
    Pencil::new(n, Csc { starts: &starts, rows: &rows, values: &values }, None).unwrap()
}

/// The largest entry of `(A + σ) x − b`, and the method that found x.
fn solve(case: &Case, precision: Precision) -> Result<(f64, Method), Error> {
    let &Case { n, width, shift, transposed, .. } = case;
    let factorization =
        Arc::new(Analysis::new(Arc::new(pencil(n, &case.a)))?).factor(shift, precision)?;
    let b: Vec<f64> = (0..n * width).map(|i| (i as f64).cos()).collect();
    let rhs = Rows { values: &b, rows: n, width };
    let x = factorization.solve(rhs, false, transposed, &mut Workspace::default())?.values;
    let at =
        |i: usize| if shift.im == 0.0 { x[i].into() } else { c64::new(x[2 * i], x[2 * i + 1]) };
    let mut residual: Vec<c64> = (0..n * width).map(|i| shift * at(i) - b[i]).collect();
    for (&(column, row), &value) in &case.a {
        let (row, column) = if transposed { (column, row) } else { (row, column) };
        (0..width).for_each(|j| residual[row * width + j] += value * at(column * width + j));
    }
    assert!(residual.iter().all(|entry| entry.is_finite()));
    Ok((residual.iter().map(|entry| entry.norm()).fold(0.0, f64::max), factorization.method()))
}

#[test]
fn every_path_solves_to_rounding() {
    let config = Config {
        cases: 600,
        rng_seed: RngSeed::Fixed(0),
        failure_persistence: None,
        ..Config::default()
    };
    let methods = RefCell::new(Vec::new());
    let outcome = TestRunner::new(config).run(&case(), |case| {
        for precision in [Precision::Double, Precision::Single] {
            let (error, method) = match threads::run(case.threads, || solve(&case, precision)) {
                Err(Error::Imprecise) if precision == Precision::Single => continue,
                outcome => outcome.unwrap(),
            };
            methods.borrow_mut().push(method);
            prop_assert!(error < 1e-13, "{method:?} left a residual of {error:e}");
        }
        Ok(())
    });
    outcome.unwrap();
    for method in [Method::Simplicial, Method::Multifrontal, Method::Single, Method::Pivoted] {
        assert!(methods.borrow().iter().filter(|&&seen| seen == method).count() > 30, "{method:?}");
    }
}

#[test]
fn arbitrary_index_arrays_are_refused_or_work() {
    let indices = || prop::collection::vec(-1i32..4, 0..5);
    let config = Config {
        cases: 5000,
        rng_seed: RngSeed::Fixed(0),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome =
        TestRunner::new(config).run(&(1usize..3, indices(), indices()), |(n, starts, rows)| {
            let values = vec![1.0; rows.len()];
            match Pencil::new(n, Csc { starts: &starts, rows: &rows, values: &values }, None) {
                Ok(pencil) => {
                    let analysis = Arc::new(Analysis::new(Arc::new(pencil)).unwrap());
                    prop_assert!(analysis.factor(c64::new(5.0, 0.0), Precision::Double).is_ok());
                }
                Err(error) => prop_assert!(matches!(error, Error::Input(_))),
            }
            Ok(())
        });
    outcome.unwrap();
}
