//! The basis V of one side, with `A V − E V S + B L = 0` and `B⊥ = B − E V L'`.

use crate::{Columns, Shift, sketch};
use faer::{Mat, MatRef, unzip, zip};
use std::ops::Range;
use std::sync::Arc;
use uadi_sparse::lanes::{load, panels};
use uadi_sparse::support::{STRETCH, is_zero};
use uadi_sparse::{
    Block, Error, Factorization, Pencil, PencilRows, Result, Rows, Workspace, threads, with_lanes,
};

/// Columns beyond this size are refused: their squares would overflow.
const LARGEST_ENTRY: f64 = 1e150;

/// `A + αE`, factored for one shift α.
pub trait LinearSolver: Sync {
    /// `(A + αE)⁻¹ b`, or the same with the transpose; complex if α is.
    fn solve(&self, b: Rows, transposed: bool, workspace: &mut Workspace) -> Result<Block>;
}

impl LinearSolver for Factorization {
    fn solve(&self, b: Rows, transposed: bool, workspace: &mut Workspace) -> Result<Block> {
        Factorization::solve(self, b, false, transposed, workspace)
    }
}

pub struct Basis {
    pencil: Arc<Pencil>,
    /// Whether this is the basis of the dual system.
    transposed: bool,
    shifts: Vec<Shift>,
    columns: Columns,
    /// `B⊥`
    residual: Block,
    /// `Θ A V` and `Θ E V`, by columns. They come from the stored V and from A and E themselves,
    /// not from the relation above, so they expose any error of the solves.
    sketches: [Vec<f64>; 2],
    /// `Θ B⊥` at the start and now.
    residual_sketches: [Mat<f64>; 2],
    workspace: Workspace,
}

impl Basis {
    pub fn new(pencil: Arc<Pencil>, transposed: bool, b: Rows) -> Result<Self> {
        if b.rows != pencil.n() || b.width == 0 {
            return Err(Error::Input("B must have the pencil's height and a column".into()));
        }
        let sketch = sketch_of(b);
        Ok(Self {
            transposed,
            shifts: Vec::new(),
            columns: Columns::new(b.rows),
            residual: b.to_block("the residual factor")?,
            sketches: Default::default(),
            residual_sketches: [sketch.clone(), sketch],
            workspace: Workspace::default(),
            pencil,
        })
    }

    /// A basis that can grow apart from this one, and shares its columns.
    pub fn branch(&self) -> Result<Self> {
        Ok(Self {
            pencil: self.pencil.clone(),
            transposed: self.transposed,
            shifts: self.shifts.clone(),
            columns: self.columns.clone(),
            residual: self.residual.view().to_block("the residual factor")?,
            sketches: self.sketches.clone(),
            residual_sketches: self.residual_sketches.clone(),
            workspace: Workspace::default(),
        })
    }

    pub fn shifts(&self) -> &[Shift] {
        &self.shifts
    }

    pub fn columns(&self) -> &Columns {
        &self.columns
    }

    pub fn residual(&self) -> Rows<'_> {
        self.residual.view()
    }

    /// `Θ E V` if `mass`, else `Θ A V`.
    pub fn sketch(&self, mass: bool) -> MatRef<'_, f64> {
        let (values, height) =
            (&self.sketches[usize::from(mass)], sketch::height(self.residual.rows));
        MatRef::from_column_major_slice(values, height, values.len() / height)
    }

    /// `Θ B⊥` after the first `shifts` shifts.
    pub fn residual_sketch(&self, shifts: usize) -> Option<Mat<f64>> {
        if shifts == self.shifts.len() {
            return Some(self.residual_sketches[1].clone());
        }
        let (mut sketch, m, mut first) = (self.residual_sketches[0].clone(), self.residual.width, 0);
        for shift in self.shifts.get(..shifts)? {
            let moved = self.sketch(true).subcols(first, m);
            zip!(&mut sketch, moved).for_each(|unzip!(b, ev)| *b += shift.gain() * *ev);
            first += m * shift.steps();
        }
        Some(sketch)
    }

    /// Frees the scratch space of the solves.
    pub fn release(&mut self) {
        self.workspace = Workspace::default();
    }

    /// Frees the columns so far. Further steps need none of them.
    pub fn forget(&mut self) {
        self.columns.forget();
    }

    /// Takes a step, or a pair of steps. After an error the basis is as it was.
    pub fn advance(&mut self, shift: Shift, solver: &impl LinearSolver) -> Result<()> {
        let x = solver.solve(self.residual.view(), self.transposed, &mut self.workspace)?;
        self.advance_with(shift, x)
    }

    /// The same, given `x = (A + αE)⁻¹ B⊥`.
    pub fn advance_with(&mut self, shift: Shift, mut x: Block) -> Result<()> {
        self.check_shape(shift, &x)?;
        let share = self.pencil.rows(self.transposed).rows_per_task();
        let tasks = x.values.chunks_mut(share * x.width).collect();
        let are_in_range = threads::map(tasks, |rows: &mut [f64]| {
            let mut live = rows.chunks_mut(STRETCH * x.width).filter(|stretch| !is_zero(stretch));
            live.all(|stretch| make_real(shift, stretch, x.width))
        });
        if are_in_range.contains(&false) {
            return Err(Error::Overflow);
        }
        self.append(shift, x)
    }

    fn check_shape(&self, shift: Shift, block: &Block) -> Result<()> {
        if (block.rows, block.width) == (self.residual.rows, self.residual.width * shift.steps()) {
            Ok(())
        } else {
            Err(Error::Input("the new columns do not fit the basis and the shift".into()))
        }
    }

    /// Adds the columns v of `shift`. One pass forms `A v` and `E v`, takes `B⊥ ← B⊥ − E v l'`,
    /// and sketches all three.
    pub fn append(&mut self, shift: Shift, v: Block) -> Result<()> {
        self.check_shape(shift, &v)?;
        let (n, m, gain) = (v.rows, self.residual.width, shift.gain());
        let (matrix, residual) = (self.pencil.rows(self.transposed), &mut self.residual.values);
        let mut is_live = matrix.live_stretches(&v.values, v.width);
        is_live
            .iter_mut()
            .zip(residual.chunks(STRETCH * m))
            .for_each(|(live, b)| *live |= !is_zero(b));
        let (mut residual_sketch, share) =
            (Mat::zeros(sketch::height(n), m), matrix.rows_per_task());
        for (first, width) in panels(v.width) {
            let live = m.saturating_sub(first).min(width);
            let tasks = (0..n).step_by(share).zip(residual.chunks_mut(share * m)).collect();
            let parts = threads::map(tasks, |(top, residual)| {
                let (rows, is_live) = (top..n.min(top + share), &is_live[..]);
                with_lanes!(width, N => if (m, v.width) == (N, N) {
                    // The same call, but its strides are constants.
                    let v = Rows { width: N, ..v.view() };
                    step_panel::<N>(matrix, v, (rows, 0), gain, (residual, N), is_live)
                } else {
                    step_panel::<N>(matrix, v.view(), (rows, first), gain, (residual, m), is_live)
                })
            });
            let [av, ev, updated] = parts.into_iter().reduce(added).unwrap_or_default();
            for (sketch, sums) in self.sketches.iter_mut().zip([av, ev]) {
                (0..width).for_each(|lane| sketch.extend(sums[lane..].iter().step_by(width)));
            }
            let updated = MatRef::from_row_major_slice(&updated, sketch::height(n), width);
            residual_sketch.subcols_mut(first.min(m), live).copy_from(updated.subcols(0, live));
        }
        self.residual_sketches[1] = residual_sketch;
        self.columns.push(v);
        self.shifts.push(shift);
        Ok(())
    }
}

fn added(mut sums: [Vec<f64>; 3], more: [Vec<f64>; 3]) -> [Vec<f64>; 3] {
    for (sum, more) in sums.iter_mut().zip(more) {
        sum.iter_mut().zip(more).for_each(|(entry, value)| *entry += value);
    }
    sums
}

/// For some rows of v and N columns from `first` on: updates `residual`, which is those rows of m
/// columns, and returns their share in the sketches of `A v`, `E v` and the residual, by rows.
#[inline(always)]
fn step_panel<const N: usize>(
    matrix: PencilRows,
    v: Rows,
    (rows, first): (Range<usize>, usize),
    gain: f64,
    (residual, m): (&mut [f64], usize),
    is_live: &[bool],
) -> [Vec<f64>; 3] {
    // l is zero under the second half of a pair.
    let (live, top) = (m.saturating_sub(first).min(N), rows.start);
    sketch::apply(
        (rows, v.rows),
        |stretch| is_live[stretch],
        #[inline(always)]
        |rows, [av, ev, updated]| {
            for (row, (av, ev)) in rows.clone().zip(av.iter_mut().zip(&mut *ev)) {
                [*av, *ev] = matrix.products::<N>(row, v, first);
            }
            let old = residual[(rows.start - top) * m..(rows.end - top) * m].chunks_exact_mut(m);
            for (b, (ev, updated)) in old.zip(ev.iter().zip(updated)) {
                for lane in 0..N {
                    if lane < live {
                        updated[lane] = b[first + lane] + gain * ev[lane];
                        b[first + lane] = updated[lane];
                    }
                }
            }
        },
    )
    .map(Vec::into_flattened)
}

/// Turns rows of x into those of v: `g x`, or `g [Re x + δ Im x, √(1 + δ²) Im x]` with `δ = a/b` for a pair.
/// Returns whether v is in range.
fn make_real(shift: Shift, x: &mut [f64], width: usize) -> bool {
    let gain = shift.gain();
    if shift.is_pair() {
        let (m, delta) = (width / 2, shift.value().re / shift.value().im);
        let second_gain = gain * delta.hypot(1.0);
        let mut second = vec![0.0; m];
        for row in x.chunks_exact_mut(width) {
            for j in 0..m {
                let (re, im) = (row[2 * j], row[2 * j + 1]);
                (row[j], second[j]) = (gain * (re + delta * im), second_gain * im);
            }
            (0..m).for_each(|j| row[m + j] = second[j]);
        }
    }
    let gain = if shift.is_pair() { 1.0 } else { gain };
    x.iter_mut().fold(true, |in_range, entry| {
        *entry *= gain;
        in_range & (entry.abs() <= LARGEST_ENTRY)
    })
}

/// `Θ x`
pub fn sketch_of(x: Rows) -> Mat<f64> {
    let mut out = Mat::zeros(sketch::height(x.rows), x.width);
    for (first, width) in panels(x.width) {
        with_lanes!(width, N => {
            let [sums] = sketch::apply::<N, 1>((0..x.rows, x.rows), |_| true, #[inline(always)] |rows, [run]| {
                rows.zip(run).for_each(|(row, out)| *out = load(x.values, row * x.width + first));
            });
            out.subcols_mut(first, N).copy_from(Mat::from_fn(sums.len(), N, |i, j| sums[i][j]));
        });
    }
    out
}
