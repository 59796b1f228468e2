//! The basis and the recursion against the equations that define them, in dense arithmetic.

use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, MatRef};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use uadi_adi::{Basis, Indefinite, LinearSolver, Recursion, Shift, generator};
use uadi_sparse::{
    Analysis, Block, Csc, Factorization, InPlace, Pencil, Precision, Reordered, Rows, Workspace,
    c64,
};

const N: usize = 12;
const M: usize = 2;
const P: usize = 3;

/// Entries without pattern or symmetry, of size up to one.
fn scrambled(rows: usize, columns: usize, seed: f64) -> Mat<f64> {
    Mat::from_fn(rows, columns, |i, j| {
        (seed + 1.7 * (i * i) as f64 + 2.3 * (i * j + j) as f64).sin()
    })
}

fn by_columns(matrix: &Mat<f64>) -> Vec<f64> {
    (0..matrix.ncols()).flat_map(|j| matrix.col_as_slice(j).to_vec()).collect()
}

fn with_identity(x: &Mat<f64>) -> Mat<f64> {
    let entry = |i, j| if i % M == j % M { x[(i / M, j / M)] } else { 0.0 };
    Mat::from_fn(M * x.nrows(), M * x.ncols(), entry)
}

fn assert_close(found: &Mat<f64>, wanted: &Mat<f64>) {
    let miss = (found - wanted).norm_l2() / wanted.norm_l2();
    assert!(miss < 1e-11, "they differ by {miss:e}");
}

fn shifts() -> Vec<Shift> {
    let values = [(-1.0, 0.0), (-2.0, 3.0), (-9.0, 0.0), (-0.5, 1.0)];
    values.map(|(a, b)| Shift::new(c64::new(a, b)).unwrap()).to_vec()
}

struct Run {
    a: Mat<f64>,
    e: Mat<f64>,
    b: Mat<f64>,
    v: Mat<f64>,
    residual: Mat<f64>,
    s: Mat<f64>,
    l: Mat<f64>,
}

/// Exact in its checked solves, which it counts. Its others have one entry off by `fault`.
struct Faulty<'a> {
    factors: Factorization,
    fault: f64,
    checked_solves: &'a AtomicUsize,
}

impl LinearSolver for Faulty<'_> {
    fn solve(
        &self,
        b: Rows,
        transposed: bool,
        space: &mut Workspace,
    ) -> uadi_sparse::Result<Block> {
        self.checked_solves.fetch_add(1, Ordering::Relaxed);
        self.factors.solve(b, false, transposed, space)
    }

    fn can_substitute(&self, pencil: &Arc<Pencil>) -> bool {
        self.factors.can_substitute(pencil)
    }

    fn reordered(&self) -> uadi_sparse::Result<Option<Arc<Reordered>>> {
        self.factors.reordered()
    }

    fn substitute(
        &self,
        InPlace { values, largest, is_live }: InPlace,
        transposed: bool,
        space: &mut Workspace,
    ) -> uadi_sparse::Result<()> {
        self.factors.substitute(InPlace { values, largest, is_live }, transposed, space)?;
        *values.last_mut().unwrap() += self.fault;
        Ok(())
    }
}

fn run(transposed: bool) -> Run {
    run_with_fault(transposed, None).0
}

/// The fault is in the solve for the shift with that index. Also returns the checked solves.
fn run_with_fault(transposed: bool, faulty: Option<usize>) -> (Run, usize) {
    let diagonal = |size: f64| Mat::from_fn(N, N, |i, j| if i == j { size } else { 0.0 });
    let (a, e) = (scrambled(N, N, 0.1) - diagonal(8.0), scrambled(N, N, 0.7) + diagonal(6.0));
    let starts: Vec<i32> = (0..=N).map(|j| (j * N) as i32).collect();
    let rows: Vec<i32> = (0..N * N).map(|position| (position % N) as i32).collect();
    let (of_a, of_e) = (by_columns(&a), by_columns(&e));
    let csc = |values| Csc { starts: &starts, rows: &rows, values };
    let pencil = Arc::new(Pencil::new(N, csc(&of_a), Some(csc(&of_e))).unwrap());
    let analysis = Arc::new(Analysis::new(pencil.clone()).unwrap());

    let b = scrambled(N, M, 0.4);
    let values = by_columns(&b.transpose().to_owned());
    let mut basis =
        Basis::new(pencil, transposed, Rows { values: &values, rows: N, width: M }).unwrap();
    let checked_solves = &AtomicUsize::new(0);
    for (index, shift) in shifts().into_iter().enumerate() {
        let factors = analysis.factor(shift.value(), Precision::Double).unwrap();
        let fault = if faulty == Some(index) { 1e-12 } else { 0.0 };
        basis.advance(shift, &Faulty { factors, fault, checked_solves }).unwrap();
    }
    let dense = |x: Rows| MatRef::from_row_major_slice(x.values, x.rows, x.width).to_owned();
    let v = dense(basis.columns().copy(0..basis.columns().count()).unwrap().view());
    let (s, l) = generator(basis.shifts());
    let [a, e] = [a, e].map(|x| if transposed { x.transpose().to_owned() } else { x });
    assert_close(&basis.sketch(false).to_owned(), &(&a * &v));
    let run = Run {
        a,
        e,
        b,
        v,
        residual: dense(basis.residual().unwrap().view()),
        s: with_identity(&s),
        l: with_identity(&l),
    };
    (run, checked_solves.load(Ordering::Relaxed))
}

#[test]
fn an_inaccurate_solve_is_repeated_and_later_ones_check_themselves() {
    for transposed in [false, true] {
        let (exact, checked_solves) = run_with_fault(transposed, None);
        assert_eq!(checked_solves, 0);
        for faulty in 0..shifts().len() {
            let (mended, checked_solves) = run_with_fault(transposed, Some(faulty));
            assert_eq!(checked_solves, shifts().len() - faulty);
            assert_eq!((&mended.v, &mended.residual), (&exact.v, &exact.residual));
        }
    }
}

#[test]
fn the_basis_keeps_its_relation_on_both_sides() {
    for transposed in [false, true] {
        let Run { a, e, b, v, residual, s, l } = run(transposed);
        assert_close(&(&a * &v + &b * &l), &(&e * &v * &s));
        assert_close(&(&s + s.transpose()), &(l.transpose() * &l));
        assert_close(&(&residual + &e * &v * l.transpose()), &b);
    }
}

/// The recursion for `[F; K]` and the signs of Q, after all shifts.
fn followed(h: &Mat<f64>, weights: &Mat<f64>, signs: [f64; P]) -> Result<Recursion, Indefinite> {
    let all_signs = [1.0; M].into_iter().chain(signs).collect();
    let (mut recursion, mut first) = (Recursion::new(M, weights.clone(), all_signs).unwrap(), 0);
    for shift in shifts() {
        recursion.absorb(shift, h.subcols(first, M * shift.steps()), None)?;
        first += M * shift.steps();
    }
    Ok(recursion)
}

#[test]
fn the_recursion_solves_its_small_equation() {
    let Run { v, s, l, .. } = run(false);
    let (h, weights) = (scrambled(P, N, 0.9) * &v, scrambled(M + P, P, 0.2) * faer::Scale(0.3));
    let (g, kh) = (&l + weights.subrows(0, M) * &h, weights.subrows(M, P) * &h);
    for signs in [[1.0; P], [1.0, -1.0, -1.0]] {
        let recursion = followed(&h, &weights, signs).unwrap();
        let u = recursion.cholesky_factor();
        let z = u.transpose() * &u;
        let signed = Mat::from_fn(P, kh.ncols(), |i, j| signs[i] * kh[(i, j)]);
        assert_close(
            &(s.transpose() * &z + &z * &s),
            &(g.transpose() * &g + kh.transpose() * signed),
        );
        assert_close(&recursion.reduced_input(), &(z.partial_piv_lu().inverse() * g.transpose()));
        assert_close(&(recursion.balanced().0 * &u), &(&u * &s));
    }
}

#[test]
fn an_equation_without_a_solution_is_reported() {
    let h = scrambled(P, N, 0.9) * run(false).v;
    let weights = Mat::from_fn(M + P, P, |i, j| if i == M + j { 1e3 } else { 0.0 });
    assert!(followed(&h, &weights, [-1.0; P]).is_err());
}
