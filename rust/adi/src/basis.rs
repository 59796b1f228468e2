//! The basis V of one side, with `A V − E V S + B L = 0` and `B⊥ = B − E V L'`.

use crate::pass::{Outcome, Pass};
use crate::{Columns, Shift, sketch};
use faer::{Mat, MatRef, unzip, zip};
use std::sync::Arc;
use uadi_sparse::lanes::{load, panels, vectorized};
use uadi_sparse::support::{STRETCH, is_zero};
use uadi_sparse::{
    Block, Error, Factorization, Pencil, REFINE_ABOVE, Result, Rows, Workspace, memory, threads,
    with_lanes,
};

/// So many numbers get pages of their own from the allocator, which cost nothing until written.
const SPACIOUS: usize = 4 << 20;
/// Columns beyond this size are refused: their squares would overflow.
const LARGEST_ENTRY: f64 = 1e150;

/// `A + αE`, factored for one shift α.
pub trait LinearSolver: Sync {
    /// `(A + αE)⁻¹ b`, or the same with the transpose; complex if α is.
    fn solve(&self, b: Rows, transposed: bool, workspace: &mut Workspace) -> Result<Block>;

    /// The same without measuring its error, if that is quicker.
    fn solve_unchecked(
        &self,
        b: Rows,
        transposed: bool,
        workspace: &mut Workspace,
    ) -> Result<Option<Block>>;
}

impl LinearSolver for Factorization {
    fn solve(&self, b: Rows, transposed: bool, workspace: &mut Workspace) -> Result<Block> {
        Factorization::solve(self, b, false, transposed, workspace)
    }

    fn solve_unchecked(
        &self,
        b: Rows,
        transposed: bool,
        workspace: &mut Workspace,
    ) -> Result<Option<Block>> {
        Factorization::solve_unchecked(self, b, transposed, workspace)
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
    /// Room for the next `B⊥`, so that a step can still be refused.
    next_residual: Vec<f64>,
    /// For each stretch of rows, whether `B⊥` may ever have been nonzero there.
    is_live: Vec<bool>,
    /// Whether a solve has had to be refined, so that later ones are left to check themselves.
    needs_refinement: bool,
    /// The shifts whose factors have been accurate with room to spare, in all rows. Their later
    /// solves are not measured; the sketches would still show an error in the end.
    proven: Vec<Shift>,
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
            next_residual: Vec::new(),
            is_live: b.values.chunks(STRETCH * b.width).map(|rows| !is_zero(rows)).collect(),
            needs_refinement: false,
            proven: Vec::new(),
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
            next_residual: Vec::new(),
            is_live: self.is_live.clone(),
            needs_refinement: self.needs_refinement,
            proven: Vec::new(),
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
        let (mut sketch, m, mut first) =
            (self.residual_sketches[0].clone(), self.residual.width, 0);
        for shift in self.shifts.get(..shifts)? {
            let moved = self.sketch(true).subcols(first, m);
            zip!(&mut sketch, moved).for_each(|unzip!(b, ev)| *b += shift.gain() * *ev);
            first += m * shift.steps();
        }
        Some(sketch)
    }

    /// Frees the scratch space of the solves.
    pub fn release(&mut self) {
        (self.workspace, self.next_residual) = Default::default();
        if self.sketches[0].len() > SPACIOUS / 2 {
            // With so many columns, the temporaries between the blocks leave large holes.
            memory::give_back();
        }
    }

    /// Frees the columns so far. Further steps need none of them.
    pub fn forget(&mut self) {
        self.columns.forget();
    }

    /// Takes a step, or a pair of steps. After an error the basis is as it was.
    pub fn advance(&mut self, shift: Shift, solver: &impl LinearSolver) -> Result<()> {
        let (b, workspace) = (self.residual.view(), &mut self.workspace);
        if !self.needs_refinement
            && Pass::can_measure(shift, b.width)
            && let Some(x) = solver.solve_unchecked(b, self.transposed, workspace)?
        {
            if let Ok(v) = self.in_real_form(shift, x)
                && self.take_in(shift, v, !self.proven.contains(&shift))?
            {
                return Ok(());
            }
            self.needs_refinement = true;
        }
        let x = solver.solve(self.residual.view(), self.transposed, &mut self.workspace)?;
        self.advance_with(shift, x)
    }

    /// The same, given `x = (A + αE)⁻¹ B⊥`.
    pub fn advance_with(&mut self, shift: Shift, x: Block) -> Result<()> {
        let v = self.in_real_form(shift, x)?;
        self.append(shift, v)
    }

    /// Adds the columns v of `shift`.
    pub fn append(&mut self, shift: Shift, v: Block) -> Result<()> {
        self.take_in(shift, v, false).map(drop)
    }

    fn in_real_form(&self, shift: Shift, mut x: Block) -> Result<Block> {
        self.check_shape(shift, &x)?;
        let share = self.pencil.rows(self.transposed).rows_per_task();
        let tasks = x.values.chunks_mut(share * x.width).collect();
        let are_in_range = threads::map(tasks, |rows: &mut [f64]| {
            let mut live = rows.chunks_mut(STRETCH * x.width).filter(|stretch| !is_zero(stretch));
            live.all(|stretch| {
                vectorized(
                    #[inline(always)]
                    || make_real(shift, stretch, x.width),
                )
            })
        });
        if are_in_range.contains(&false) { Err(Error::Overflow) } else { Ok(x) }
    }

    fn check_shape(&self, shift: Shift, block: &Block) -> Result<()> {
        if (block.rows, block.width) == (self.residual.rows, self.residual.width * shift.steps()) {
            Ok(())
        } else {
            Err(Error::Input("the new columns do not fit the basis and the shift".into()))
        }
    }

    /// With `checks`, it returns false and adds nothing unless v is as accurate as a solve must be.
    fn take_in(&mut self, shift: Shift, v: Block, checks: bool) -> Result<bool> {
        self.check_shape(shift, &v)?;
        let (matrix, residual) = (self.pencil.rows(self.transposed), self.residual.view());
        let reached = matrix.live_stretches(&v.values, v.width);
        self.is_live.iter_mut().zip(reached).for_each(|(live, now)| *live |= now);
        memory::scratch(&mut self.next_residual, residual.values.len(), "the residual factor")?;
        let pass = Pass { matrix, shift, v: v.view(), residual, is_live: &self.is_live };
        let Outcome { sketches: [av, ev, updated], backward_error } =
            pass.run(&mut self.next_residual, checks);
        if backward_error > REFINE_ABOVE {
            return Ok(false);
        }
        if checks && backward_error < REFINE_ABOVE / 2.0 && !self.is_live.contains(&false) {
            self.proven.push(shift);
        }
        for (sketch, new) in self.sketches.iter_mut().zip([av, ev]) {
            if sketch.len() > SPACIOUS / 32 {
                // Growing on the heap leaves holes as large as the sketch. Failing to is harmless.
                let _ = sketch.try_reserve(SPACIOUS.saturating_sub(sketch.len()));
            }
            (0..new.ncols()).for_each(|j| sketch.extend_from_slice(new.col_as_slice(j)));
        }
        std::mem::swap(&mut self.residual.values, &mut self.next_residual);
        self.residual_sketches[1] = updated;
        self.columns.push(v);
        self.shifts.push(shift);
        Ok(true)
    }
}

/// Turns rows of x into those of v: `g x`, or `g [Re x + δ Im x, √(1 + δ²) Im x]` with `δ = a/b` for a pair.
/// Returns whether v is in range.
#[inline(always)]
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
