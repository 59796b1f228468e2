//! The fallback: faer's LU with partial pivoting, on the equilibrated matrix.

use crate::scalar::Double;
use crate::{Error, Pencil, Result, memory};
use faer::linalg::solvers::SolveCore;
use faer::sparse::linalg::LuError;
use faer::sparse::linalg::solvers::{Lu, SymbolicLu};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, Mat};

const PURPOSE: &str = "the pivoted factorization";

/// `R (A + σE) C = P L U Q`, with R and C diagonal.
pub(crate) struct Pivoted<T> {
    lu: Lu<usize, T>,
    row_scale: Vec<f64>,
    column_scale: Vec<f64>,
}

impl<T: Double> Pivoted<T> {
    /// faer does not say how much memory it will take, so `expected_bytes` stands in.
    pub fn new(pencil: &Pencil, shift: T, expected_bytes: usize) -> Result<Self> {
        memory::require(expected_bytes, PURPOSE)?;
        let n = pencil.n();
        let (mut starts, mut rows, mut values) = (vec![0], Vec::new(), Vec::new());
        for column in 0..n {
            for (row, [a, e]) in pencil.rows(true).row(column) {
                let entry = shift.shifted(a, e);
                if entry.size() != 0.0 {
                    rows.push(row);
                    values.push(entry);
                }
            }
            starts.push(rows.len());
        }
        let (row_scale, column_scale) = equilibrate(&starts, &rows, &mut values)?;

        let no_memory = Error::Memory { purpose: PURPOSE, bytes: expected_bytes };
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &starts, None, &rows);
        let symbolic = SymbolicLu::try_new(pattern).map_err(|_| no_memory.clone())?;
        let lu = match Lu::try_new_with_symbolic(symbolic, SparseColMatRef::new(pattern, &values)) {
            Ok(lu) => lu,
            Err(LuError::SymbolicSingular { .. }) => return Err(Error::Singular),
            Err(LuError::Generic(_)) => return Err(no_memory),
        };
        // faer reports success on a zero pivot, and leaves NaN for the solves to find.
        let mut probe =
            Mat::from_fn(n, 1, |row, _| T::from_parts(1.0 + (row as f64).sin() / 2.0, 0.0));
        lu.solve_in_place_with_conj(Conj::No, probe.as_mut());
        if !probe.col(0).iter().all(|entry| entry.size().is_finite()) {
            return Err(Error::Singular);
        }
        Ok(Self { lu, row_scale, column_scale })
    }

    /// `x ← M⁻¹ x`, or `M⁻' x`, for x stored by rows.
    pub fn solve(&self, x: &mut [T], transposed: bool) {
        let (n, mut before, mut after) =
            (self.row_scale.len(), &self.row_scale, &self.column_scale);
        if transposed {
            std::mem::swap(&mut before, &mut after);
        }
        let width = x.len() / n;
        let mut work = Mat::from_fn(n, width, |i, j| x[i * width + j].times(before[i]));
        if transposed {
            self.lu.solve_transpose_in_place_with_conj(Conj::No, work.as_mut());
        } else {
            self.lu.solve_in_place_with_conj(Conj::No, work.as_mut());
        }
        for (i, row) in x.chunks_exact_mut(width).enumerate() {
            (0..width).for_each(|j| row[j] = work[(i, j)].times(after[i]));
        }
    }
}

/// Ruiz's iteration, in powers of two so that it adds no rounding. Returns R and C.
fn equilibrate<T: Double>(
    starts: &[usize],
    rows: &[usize],
    values: &mut [T],
) -> Result<(Vec<f64>, Vec<f64>)> {
    let n = starts.len() - 1;
    let entries = || (0..n).flat_map(|j| (starts[j]..starts[j + 1]).map(move |p| (p, rows[p], j)));
    // Rows first, then columns.
    let mut scale = vec![1.0; 2 * n];
    for _ in 0..8 {
        let mut largest = vec![0.0f64; 2 * n];
        for (position, row, column) in entries() {
            for line in [row, n + column] {
                largest[line] = largest[line].max(values[position].size());
            }
        }
        if largest.contains(&0.0) {
            return Err(Error::Singular);
        }
        let step: Vec<f64> =
            largest.iter().map(|size| (-size.log2() / 2.0).round().exp2()).collect();
        for (position, row, column) in entries() {
            values[position] = values[position].times(step[row]).times(step[n + column]);
        }
        scale.iter_mut().zip(&step).for_each(|(total, step)| *total *= step);
    }
    let column_scale = scale.split_off(n);
    Ok((scale, column_scale))
}
