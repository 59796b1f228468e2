//! The work of one step, up to the point at which a basis can still refuse it.
//!
//! The columns of `B⊥` go through the solver in panels of up to eight lanes. The two sides of a
//! symmetric pencil can share a panel, and so one sweep of the factor and one pass over the pencil.

use crate::columns::Stored;
use crate::pass::{Pass, Share};
use crate::real_form::make_real;
use crate::residual::{Residual, pages_for};
use crate::{LinearSolver, Shift, sketch};
use faer::Mat;
use uadi_sparse::lanes::{MAX_LANES, copy_columns, largest_in_lanes, panels, track_largest};
use uadi_sparse::support::{STRETCH, live_stretches};
use uadi_sparse::{Block, InPlace, Pages, PencilRows, Result, Rows, Workspace, threads};

const PURPOSE: &str = "the next block of the basis";

/// What a step would add to one basis. Its next `B⊥` waits in `Residual::next`.
pub(crate) struct Extension {
    pub v: Stored,
    /// The sketches of `A v` and `E v`.
    pub sketches: [Mat<f64>; 2],
    /// That of the solve, if it was measured; infinite if v is out of range.
    pub backward_error: f64,
}

impl Extension {
    fn new(v: Stored, residual: &Residual) -> Self {
        let sketches = [(); 2].map(|()| Mat::zeros(sketch::height(residual.rows), v.width));
        Self { v, sketches, backward_error: 0.0 }
    }

    /// For columns v that come from elsewhere. The residual must be in the pencil's own order.
    pub fn given(
        matrix: PencilRows,
        shift: Shift,
        v: Block,
        (residual, room): (&mut Residual, &mut Room),
    ) -> Result<Self> {
        let (rows, width, is_live) = (v.rows, v.width, live_stretches(&v.values, v.width));
        residual.make_room(&matrix.reach(&is_live))?;
        let v = Stored { values: Pages::OnHeap(v.values), width, is_live };
        let mut new = Self::new(v, residual);
        for (first, count) in panels(width) {
            // l is zero under the second half of a pair.
            let inputs = residual.width.saturating_sub(first).min(count);
            let share = Share { member: 0, first, count: inputs, lane: 0 };
            let (mut values, lanes) = (&*new.v.values, count.next_power_of_two());
            if lanes != width {
                let padded = room.panel.room(rows * lanes)?;
                padded.fill(0.0);
                copy_columns((values, width, first), (padded, lanes, 0), count);
                values = padded;
            }
            let v = Rows { values, rows, width: lanes };
            let pass = Pass { matrix, order: None, shift, v, shares: &[share] };
            pass.run(&mut [residual], false).copy_sketches(0..count, &mut new.sketches, first);
        }
        Ok(new)
    }
}

/// Scratch that a basis keeps from step to step.
#[derive(Default)]
pub(crate) struct Room {
    panel: Workspace,
    pub solver: Workspace,
}

/// A step by sweeps of the solver. The residuals must be in the solver's order.
pub(crate) struct Sweeps<'a, S> {
    /// In that order too.
    pub matrix: PencilRows<'a>,
    pub transposed: bool,
    pub shift: Shift,
    pub solver: &'a S,
    pub measures: bool,
}

/// Whether residual factors of so many columns in all fit one panel.
pub(crate) fn fit_one_panel(columns: usize, shift: Shift) -> bool {
    columns * shift.steps() <= MAX_LANES
}

impl<S: LinearSolver> Sweeps<'_, S> {
    /// For one residual, or for several that fit one panel.
    pub fn run(&self, residuals: &mut [&mut Residual], room: &mut Room) -> Result<Vec<Extension>> {
        let mut extensions = Vec::new();
        for residual in residuals.iter() {
            let width = residual.width * self.shift.steps();
            let values = pages_for(residual.rows * width, &residual.is_live, PURPOSE)?;
            let v = Stored { values, width, is_live: vec![false; residual.is_live.len()] };
            extensions.push(Extension::new(v, residual));
        }
        let most = MAX_LANES / self.shift.steps();
        for first in (0..residuals[0].width).step_by(most) {
            let (mut shares, mut lane) = (Vec::new(), 0);
            for (member, residual) in residuals.iter().enumerate() {
                let count = most.min(residual.width - first);
                shares.push(Share { member, first, count, lane });
                lane += count;
            }
            self.panel(&shares, residuals, &mut extensions, room)?;
        }
        Ok(extensions)
    }

    fn panel(
        &self,
        shares: &[Share],
        residuals: &mut [&mut Residual],
        extensions: &mut [Extension],
        room: &mut Room,
    ) -> Result<()> {
        let Self { matrix, shift, .. } = *self;
        let (rows, reordered) = (residuals[0].rows, residuals[0].reordered.clone());
        let half = shares.iter().map(|share| share.count).sum::<usize>().next_power_of_two();
        let lanes = half * shift.steps();
        // If the panel has the layout of v, it is solved where it will stay.
        let is_final = reordered.is_none() && shares.len() == 1 && half == residuals[0].width;
        let mut own = is_final.then(|| std::mem::take(&mut extensions[0].v.values));
        let panel = match &mut own {
            Some(values) => &mut **values,
            None => room.panel.room(rows * lanes)?,
        };

        let mut is_live = vec![false; residuals[0].is_live.len()];
        for residual in residuals.iter() {
            is_live.iter_mut().zip(&residual.is_live).for_each(|(any, own)| *any |= own);
        }
        let largest = self.load(shares, residuals, (panel, lanes), (&is_live, is_final));
        let x = InPlace { values: panel, largest: &largest[..lanes], is_live: &mut is_live };
        self.solver.substitute(x, self.transposed, &mut room.solver)?;
        let are_in_range = self.by_stretches(panel, lanes, |stretch, values| {
            !is_live[stretch] || make_real(shift, values, lanes)
        });

        let reached = matrix.reach(&is_live);
        residuals.iter_mut().try_for_each(|residual| residual.make_room(&reached))?;
        let (v, order) = (Rows { values: panel, rows, width: lanes }, reordered.as_deref());
        let pass = Pass { matrix, order: order.map(|x| &*x.order), shift, v, shares };
        let outcome = pass.run(residuals, self.measures);
        for (share, (new, residual)) in shares.iter().zip(extensions.iter_mut().zip(residuals)) {
            // Where its columns begin in the panel and in v, for each half of a pair.
            let halves = [0, 1].map(|k| (share.lane + k * half, share.first + k * residual.width));
            let halves = &halves[..shift.steps()];
            for &(lane, column) in halves {
                outcome.copy_sketches(lane..lane + share.count, &mut new.sketches, column);
            }
            let error = match are_in_range.contains(&false) {
                true => f64::INFINITY,
                false => outcome.backward_error(share.lane..share.lane + share.count, shift),
            };
            new.backward_error = new.backward_error.max(error);
            let Stored { values, width, is_live: stored } = &mut new.v;
            for (stored, live) in stored.iter_mut().zip(&is_live) {
                *stored |= *live || order.is_some();
            }
            if !is_final {
                let position = order.map(|reordered| &*reordered.position);
                self.store(v, (position, stored), (values, *width), (halves, share.count));
            }
        }
        if let Some(values) = own {
            extensions[0].v.values = values;
        }
        Ok(())
    }

    /// Calls `work` with the index and the values of each stretch of a block, on all threads.
    fn by_stretches<R: Send>(
        &self,
        block: &mut [f64],
        width: usize,
        work: impl Fn(usize, &mut [f64]) -> R + Sync,
    ) -> Vec<R> {
        let each = self.matrix.rows_per_task() / STRETCH;
        let tasks = block.chunks_mut(each * STRETCH * width).enumerate().collect();
        let found = threads::map(tasks, |(task, values): (usize, &mut [f64])| {
            let stretches = (task * each..).zip(values.chunks_mut(STRETCH * width));
            stretches.map(|(stretch, values)| work(stretch, values)).collect::<Vec<_>>()
        });
        found.into_iter().flatten().collect()
    }

    /// Fills a panel with the right-hand sides, and returns the largest size in each lane.
    fn load(
        &self,
        shares: &[Share],
        residuals: &[&mut Residual],
        (panel, lanes): (&mut [f64], usize),
        (is_live, is_clear): (&[bool], bool),
    ) -> [f64; MAX_LANES] {
        let steps = self.shift.steps();
        let has_gaps = shares.iter().map(|share| share.count).sum::<usize>() < lanes;
        let found = self.by_stretches(panel, lanes, |stretch, target| {
            if !is_clear && (has_gaps || !is_live[stretch]) {
                target.fill(0.0);
            }
            if !is_live[stretch] {
                return [0.0; MAX_LANES];
            }
            for &Share { member, first, count, lane } in shares {
                let Rows { values, width, .. } = residuals[member].view();
                let source = &values[stretch * STRETCH * width..][..target.len() / lanes * width];
                if steps == 1 {
                    copy_columns((source, width, first), (target, lanes, lane), count);
                    continue;
                }
                // The imaginary parts lie between the columns.
                for j in 0..count {
                    copy_columns((source, width, first + j), (target, lanes, 2 * (lane + j)), 1);
                }
            }
            largest_in_lanes(target, lanes)
        });
        let mut largest = [0.0; MAX_LANES];
        found.iter().for_each(|part| track_largest(&mut largest, part));
        largest
    }

    /// Copies `count` lanes of each half from the panel to v, and back to the pencil's own order.
    fn store(
        &self,
        panel: Rows,
        (position, is_live): (Option<&[u32]>, &[bool]),
        (v, width): (&mut [f64], usize),
        (halves, count): (&[(usize, usize)], usize),
    ) {
        self.by_stretches(v, width, |stretch, target| {
            if !is_live[stretch] {
                return;
            }
            let (top, rows) = (stretch * STRETCH, target.len() / width);
            for &(lane, column) in halves {
                let target = (&mut *target, width, column);
                match position {
                    Some(all) => panel.gather_columns((&all[top..], lane), target, count),
                    None => {
                        let source = &panel.values[top * panel.width..][..rows * panel.width];
                        copy_columns((source, panel.width, lane), target, count);
                    }
                }
            }
        });
    }
}
