//! The basis V of one side, with `A V − E V S + B L = 0` and `B⊥ = B − E V L'`.

use crate::narrowing::{SetAside, along};
use crate::real_form::make_real;
use crate::residual::Residual;
use crate::step::{Extension, Room, Sweeps, fit_one_panel};
use crate::{Columns, LinearSolver, Shift, sketch};
use faer::{Mat, MatRef, unzip, zip};
use std::sync::Arc;
use uadi_sparse::support::{STRETCH, is_zero};
use uadi_sparse::{Block, Error, Pencil, REFINE_ABOVE, Result, Rows, memory, threads};

/// So many numbers get pages of their own from the allocator, which cost nothing until written.
const SPACIOUS: usize = 4 << 20;

pub struct Basis {
    pencil: Arc<Pencil>,
    /// Whether this is the basis of the dual system.
    transposed: bool,
    shifts: Vec<Shift>,
    /// The T of each shift; `None` if it took all of `B⊥`.
    directions: Vec<Option<Mat<f64>>>,
    columns: Columns,
    /// Between `narrow` and the next step, only `B⊥ T`.
    residual: Residual,
    set_aside: Option<SetAside>,
    /// Whether a solve has had to be refined, so that later ones are left to check themselves.
    needs_refinement: bool,
    /// The shifts whose factors have been accurate with room to spare, in all rows. Their later
    /// solves are not measured; the sketches would still show an error in the end.
    proven: Vec<Shift>,
    /// `Θ A V` and `Θ E V`, by columns. They come from the stored V and from A and E themselves,
    /// not from the relation above, so they expose any error of the solves.
    sketches: [Vec<f64>; 2],
    /// `Θ B`
    input_sketch: Mat<f64>,
    room: Room,
}

impl Basis {
    pub fn new(pencil: Arc<Pencil>, transposed: bool, b: Rows) -> Result<Self> {
        if b.rows != pencil.n() || b.width == 0 {
            return Err(Error::Input("B must have the pencil's height and a column".into()));
        }
        let residual = Residual::in_order(b, None)?;
        Ok(Self {
            transposed,
            shifts: Vec::new(),
            directions: Vec::new(),
            set_aside: None,
            columns: Columns::new(b.rows),
            input_sketch: residual.sketch.clone(),
            residual,
            needs_refinement: false,
            proven: Vec::new(),
            sketches: Default::default(),
            room: Room::default(),
            pencil,
        })
    }

    /// A basis that can grow apart from this one, and shares its columns.
    pub fn branch(&self) -> Result<Self> {
        Ok(Self {
            pencil: self.pencil.clone(),
            transposed: self.transposed,
            shifts: self.shifts.clone(),
            directions: self.directions.clone(),
            set_aside: None,
            columns: self.columns.clone(),
            residual: self.whole_residual().try_clone()?,
            needs_refinement: self.needs_refinement,
            proven: Vec::new(),
            sketches: self.sketches.clone(),
            input_sketch: self.input_sketch.clone(),
            room: Room::default(),
        })
    }

    pub fn shifts(&self) -> &[Shift] {
        &self.shifts
    }

    pub fn directions(&self) -> &[Option<Mat<f64>>] {
        &self.directions
    }

    /// Lets the next step take only `B⊥ T`, which until then stands for `B⊥`.
    pub fn narrow(&mut self, directions: Mat<f64>) -> Result<()> {
        self.widen();
        let (m, r) = directions.shape();
        if m != self.residual.width || !(1..=m).contains(&r) {
            return Err(Error::Input("the directions do not fit the residual factor".into()));
        }
        let part = along(&self.residual, directions.as_ref())?;
        let whole = std::mem::replace(&mut self.residual, part);
        self.set_aside = Some(SetAside { whole, directions });
        Ok(())
    }

    /// Takes back a `narrow` that no step has followed.
    pub fn widen(&mut self) {
        if let Some(SetAside { whole, .. }) = self.set_aside.take() {
            self.residual = whole;
        }
    }

    fn whole_residual(&self) -> &Residual {
        self.set_aside.as_ref().map_or(&self.residual, |aside| &aside.whole)
    }

    pub fn columns(&self) -> &Columns {
        &self.columns
    }

    /// The columns of `B⊥`.
    pub fn inputs(&self) -> usize {
        self.residual.width
    }

    /// A copy of `B⊥`.
    pub fn residual(&self) -> Result<Block> {
        self.residual.to_block()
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
            return Some(self.whole_residual().sketch.clone());
        }
        let (mut sketch, mut first) = (self.input_sketch.clone(), 0);
        for (shift, directions) in self.shifts.get(..shifts)?.iter().zip(&self.directions) {
            let width = directions.as_ref().map_or(sketch.ncols(), Mat::ncols);
            let own = self.sketch(true).subcols(first, width);
            let spread = directions.as_ref().map(|directions| own * directions.transpose());
            let moved = spread.as_ref().map_or(own, Mat::as_ref);
            zip!(&mut sketch, moved).for_each(|unzip!(b, ev)| *b += shift.gain() * *ev);
            first += width * shift.steps();
        }
        Some(sketch)
    }

    /// Frees the scratch space of the solves.
    pub fn release(&mut self) {
        self.widen();
        (self.room, self.residual.next) = Default::default();
        // That frees the solver's copy of the pencil. Failing to is harmless.
        let _ = self.residual.arrange(None);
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
        advance_all(vec![(self, shift, solver)])
    }

    /// The same by a solve that checks itself.
    fn advance_with_care(&mut self, shift: Shift, solver: &impl LinearSolver) -> Result<()> {
        self.residual.arrange(None)?;
        let x = solver.solve(self.residual.view(), self.transposed, &mut self.room.solver)?;
        self.advance_with(shift, x)
    }

    /// The same, given `x = (A + αE)⁻¹ B⊥`.
    pub fn advance_with(&mut self, shift: Shift, x: Block) -> Result<()> {
        let v = self.in_real_form(shift, x)?;
        self.append(shift, v)
    }

    /// Adds the columns v of `shift`.
    pub fn append(&mut self, shift: Shift, v: Block) -> Result<()> {
        self.check_shape(shift, &v)?;
        self.residual.arrange(None)?;
        let matrix = self.pencil.rows(self.transposed);
        let extension = Extension::given(matrix, shift, v, (&mut self.residual, &mut self.room))?;
        self.take_in(shift, extension)
    }

    fn in_real_form(&self, shift: Shift, mut x: Block) -> Result<Block> {
        self.check_shape(shift, &x)?;
        let share = self.pencil.rows(self.transposed).rows_per_task();
        let tasks = x.values.chunks_mut(share * x.width).collect();
        let are_in_range = threads::map(tasks, |rows: &mut [f64]| {
            let mut live = rows.chunks_mut(STRETCH * x.width).filter(|stretch| !is_zero(stretch));
            live.all(|stretch| make_real(shift, stretch, x.width))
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

    fn take_in(&mut self, shift: Shift, extension: Extension) -> Result<()> {
        let Extension { v, sketches: [av, ev], .. } = extension;
        let own = ev.subcols(0, self.residual.width);
        if let Some(aside) = &mut self.set_aside {
            aside.follow(&self.residual)?;
        }
        let directions = self.set_aside.take().map(|SetAside { whole, directions }| {
            self.residual = whole;
            directions
        });
        let spread = directions.as_ref().map(|directions| own * directions.transpose());
        self.residual.advance(shift.gain(), spread.as_ref().map_or(own, Mat::as_ref));
        self.directions.push(directions);
        for (sketch, new) in self.sketches.iter_mut().zip([av, ev]) {
            if sketch.len() > SPACIOUS / 32 {
                // Growing on the heap leaves holes as large as the sketch. Failing to is harmless.
                let _ = sketch.try_reserve(SPACIOUS.saturating_sub(sketch.len()));
            }
            (0..new.ncols()).for_each(|j| sketch.extend_from_slice(new.col_as_slice(j)));
        }
        self.columns.push(v);
        self.shifts.push(shift);
        Ok(())
    }
}

/// Advances each basis by its shift, all at the same time. One that fails does not stop the others.
pub fn advance_all<S: LinearSolver>(steps: Vec<(&mut Basis, Shift, &S)>) -> Result<()> {
    let mut teams: Vec<Team<S>> = Vec::new();
    for (basis, shift, solver) in steps {
        let sweeps = !basis.needs_refinement && solver.can_substitute(&basis.pencil);
        if sweeps {
            basis.residual.arrange(solver.reordered()?.as_ref())?;
        }
        let team = Team { members: vec![basis], shift, solver, sweeps };
        match teams.last_mut() {
            Some(last) if last.can_share_with(&team) => last.members.extend(team.members),
            _ => teams.push(team),
        }
    }
    threads::map(teams, Team::advance).into_iter().collect()
}

/// Bases that take a step by the same sweep.
struct Team<'a, S> {
    members: Vec<&'a mut Basis>,
    shift: Shift,
    solver: &'a S,
    /// If not, it has one member, whose solve checks itself.
    sweeps: bool,
}

impl<S: LinearSolver> Team<'_, S> {
    /// Factors that need no ordering are too small to be worth it, and cannot share out a sweep.
    fn can_share_with(&self, other: &Self) -> bool {
        let (first, members) = (&self.members[0], self.members.iter().chain(&other.members));
        (self.sweeps && other.sweeps && std::ptr::eq(self.solver, other.solver))
            && (first.pencil.is_symmetric() && first.residual.reordered.is_some())
            && fit_one_panel(members.map(|basis| basis.inputs()).sum(), self.shift)
    }

    fn advance(mut self) -> Result<()> {
        let (shift, solver) = (self.shift, self.solver);
        if !self.sweeps {
            return self.members[0].advance_with_care(shift, solver);
        }
        let measures = self.members.iter().any(|basis| !basis.proven.contains(&shift));
        let extensions = self.sweep(measures)?;
        let outcomes = self.members.into_iter().zip(extensions).map(|(basis, extension)| {
            let error = extension.backward_error;
            if error > REFINE_ABOVE {
                drop(extension);
                basis.needs_refinement = true;
                return basis.advance_with_care(shift, solver);
            }
            if measures && error < REFINE_ABOVE / 2.0 && !extension.v.is_live.contains(&false) {
                basis.proven.push(shift);
            }
            basis.take_in(shift, extension)
        });
        outcomes.collect::<Vec<_>>().into_iter().collect()
    }

    fn sweep(&mut self, measures: bool) -> Result<Vec<Extension>> {
        let first = &self.members[0];
        let (pencil, transposed) = (first.pencil.clone(), first.transposed);
        let reordered = first.residual.reordered.clone();
        let matrix = reordered.as_ref().map_or(&*pencil, |x| &x.pencil).rows(transposed);
        let parts = self.members.iter_mut().map(|basis| (&mut basis.residual, &mut basis.room));
        let (mut residuals, mut rooms): (Vec<_>, Vec<_>) = parts.unzip();
        Sweeps { matrix, transposed, shift: self.shift, solver: self.solver, measures }
            .run(&mut residuals, rooms[0])
    }
}
