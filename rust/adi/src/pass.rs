//! The one pass over the new columns v of a step. It forms `A v` and `E v`, takes
//! `B⊥ ← B⊥ − E v l'`, and sketches all three. It can also measure the backward error of the solve
//! behind v, which saves the solver a pass of its own.

use crate::Shift;
use crate::sketch::{self, RUN};
use faer::Mat;
use std::ops::Range;
use uadi_sparse::lanes::{MAX_LANES, load, panels, rough_reciprocal, track_largest};
use uadi_sparse::support::STRETCH;
use uadi_sparse::{PencilRows, Rows, threads, with_lanes};

/// For each lane, the largest `|A v − E v s + B⊥ l|` and the largest size of its terms: first as
/// they are, and then with the rows equilibrated.
type Largest = [[f64; MAX_LANES]; 4];
/// Some rows of a panel, padded to P lanes.
type Run<const P: usize> = [[f64; P]; RUN];

#[derive(Clone, Copy)]
pub(crate) struct Pass<'a> {
    pub matrix: PencilRows<'a>,
    pub shift: Shift,
    pub v: Rows<'a>,
    /// `B⊥` before the step.
    pub residual: Rows<'a>,
    /// For each stretch of rows, whether anything can be nonzero there.
    pub is_live: &'a [bool],
}

pub(crate) struct Outcome {
    /// The sketches of `A v`, `E v` and the new `B⊥`.
    pub sketches: [Mat<f64>; 3],
    /// Zero unless it was measured.
    pub backward_error: f64,
}

impl Pass<'_> {
    /// Whether the halves of a pair are those of one padded panel, as the backward error needs.
    pub fn can_measure(shift: Shift, inputs: usize) -> bool {
        !shift.is_pair() || [1, 2, 4].contains(&inputs)
    }

    /// Writes the live rows of the new `B⊥` into `updated`.
    pub fn run(self, updated: &mut [f64], measures: bool) -> Outcome {
        let (n, m, share) = (self.v.rows, self.residual.width, self.matrix.rows_per_task());
        let widths = [self.v.width, self.v.width, m];
        let mut sketches = widths.map(|width| Mat::zeros(sketch::height(n), width));
        let mut backward_error = 0.0f64;
        for (first, width) in panels(self.v.width) {
            let lanes = width.next_power_of_two();
            let ranges = (0..n).step_by(share).map(|top| top..n.min(top + share));
            let tasks = ranges.zip(updated.chunks_mut(share * m)).filter(|(rows, _)| {
                self.is_live[rows.start / STRETCH..rows.end.div_ceil(STRETCH)].contains(&true)
            });
            let parts = threads::map(tasks.collect(), |(rows, updated)| {
                with_lanes!(lanes, [1 2 4 8], P => match measures {
                    true => self.panel::<P, true>(rows, first, updated),
                    false => self.panel::<P, false>(rows, first, updated),
                })
            });
            let Some((sums, largest)) = parts.into_iter().reduce(joined) else { continue };
            for (sketch, sums) in sketches.iter_mut().zip(sums) {
                for lane in 0..width.min(sketch.ncols().saturating_sub(first)) {
                    let column = sketch.col_as_slice_mut(first + lane).iter_mut();
                    column.zip(sums.chunks_exact(lanes)).for_each(|(x, row)| *x = row[lane]);
                }
            }
            if measures {
                backward_error = backward_error.max(self.worst_ratio(&largest, width));
            }
        }
        Outcome { sketches, backward_error }
    }

    fn worst_ratio(self, largest: &Largest, width: usize) -> f64 {
        if !largest.iter().all(|lanes| lanes[..width].iter().all(|size| size.is_finite())) {
            return f64::INFINITY;
        }
        let columns = width / self.shift.steps();
        let ratio = |kind: usize, j: usize| {
            let sum = |lanes: &[f64]| lanes[j..width].iter().step_by(columns).sum::<f64>();
            sum(&largest[kind]) / sum(&largest[kind + 1])
        };
        // A zero column gives 0/0, which `max` ignores.
        (0..columns).fold(0.0, |worst: f64, j| worst.max(ratio(0, j)).max(ratio(2, j)))
    }

    /// For some rows, and up to P columns of v from `first` on. `updated` holds only those rows.
    /// Returns their share in the three sketches, by rows. Lanes beyond v's own hold nothing of use.
    #[inline(always)]
    fn panel<const P: usize, const MEASURES: bool>(
        self,
        rows: Range<usize>,
        first: usize,
        updated: &mut [f64],
    ) -> ([Vec<f64>; 3], Largest) {
        let (m, top, gain) = (self.residual.width, rows.start, self.shift.gain());
        // l is zero under the second half of a pair.
        let live = m.saturating_sub(first).min(P);
        let [mut sizes, mut norms, mut old] = [[[0.0; P]; RUN]; 3];
        let mut largest = Largest::default();
        let sums = sketch::apply(
            (rows, self.v.rows),
            |stretch| self.is_live[stretch],
            #[inline(always)]
            |rows, [av, ev, new]| {
                if rows.len() < RUN {
                    [sizes, old] = [[[0.0; P]; RUN]; 2];
                }
                let targets = [&mut av[..], ev, &mut sizes, &mut norms];
                self.matrix.products::<P, MEASURES>(
                    rows.clone(),
                    (self.v, first),
                    self.shift.value().norm(),
                    targets,
                );
                if live > 0 {
                    let before = &self.residual.values[rows.start * m..rows.end * m];
                    let after = &mut updated[(rows.start - top) * m..(rows.end - top) * m];
                    read(&mut old, before, (m, first, live));
                    let terms = old.as_flattened().iter().zip(ev.as_flattened());
                    for (new, (old, ev)) in new.as_flattened_mut().iter_mut().zip(terms) {
                        *new = old + gain * ev;
                    }
                    write(new, after, (m, first, live));
                }
                if MEASURES {
                    measure(self.shift, [av, ev, &old, &sizes, &norms], &mut largest);
                }
            },
        );
        // Eight lanes have held 8/P rows.
        let by_column = |lanes: [f64; MAX_LANES]| {
            std::array::from_fn(|j| {
                lanes[j % P..].iter().step_by(P).fold(0.0, |x: f64, y| x.max(*y))
            })
        };
        (sums.map(Vec::into_flattened), largest.map(by_column))
    }
}

fn joined(
    (mut sums, mut largest): ([Vec<f64>; 3], Largest),
    (more, others): ([Vec<f64>; 3], Largest),
) -> ([Vec<f64>; 3], Largest) {
    for (sum, more) in sums.iter_mut().zip(more) {
        sum.iter_mut().zip(more).for_each(|(entry, value)| *entry += value);
    }
    largest.iter_mut().zip(&others).for_each(|(own, other)| track_largest(own, other));
    (sums, largest)
}

/// Fills the first `live` lanes from the columns from `first` on, of rows that have m.
#[inline(always)]
fn read<const P: usize>(run: &mut Run<P>, rows: &[f64], (m, first, live): (usize, usize, usize)) {
    if (m, live) == (P, P) {
        return run.as_flattened_mut()[..rows.len()].copy_from_slice(rows);
    }
    with_lanes!(live, N => for (lanes, row) in run.iter_mut().zip(rows.chunks_exact(m)) {
        lanes[..N].copy_from_slice(&load::<N>(row, first));
    });
}

/// The reverse of [`read`].
#[inline(always)]
fn write<const P: usize>(run: &Run<P>, rows: &mut [f64], (m, first, live): (usize, usize, usize)) {
    if (m, live) == (P, P) {
        return rows.copy_from_slice(&run.as_flattened()[..rows.len()]);
    }
    with_lanes!(live, N => for (lanes, row) in run.iter().zip(rows.chunks_exact_mut(m)) {
        row[first..first + N].copy_from_slice(&lanes[..N]);
    });
}

/// Takes a run into `largest`, eight numbers at a time whatever its width.
#[inline(always)]
fn measure<const P: usize>(shift: Shift, runs: [&Run<P>; 5], largest: &mut Largest) {
    let [av, ev, old, sizes, norms] = runs.map(|run| run.as_flattened().as_chunks::<MAX_LANES>().0);
    let (gain, s) = (shift.gain(), shift.block().entries);
    // The entries of s that take a lane, and its partner in the other half, into that lane.
    let half = |lane: usize| usize::from(shift.is_pair() && lane % P >= P / 2);
    let own: [f64; MAX_LANES] = std::array::from_fn(|lane| s[half(lane)][half(lane)]);
    let other: [f64; MAX_LANES] = std::array::from_fn(|lane| s[1 - half(lane)][half(lane)]);
    let mut found = *largest;
    for i in 0..RUN * P / MAX_LANES {
        let mut terms = Largest::default();
        for lane in 0..MAX_LANES {
            let (source, weight) = (gain * old[i][lane], rough_reciprocal(norms[i][lane]));
            let moved = own[lane].mul_add(ev[i][lane], other[lane] * ev[i][lane ^ (P / 2)]);
            let (error, size) = (av[i][lane] - moved - source, sizes[i][lane] + source.abs());
            (terms[0][lane], terms[1][lane]) = (error, size);
            (terms[2][lane], terms[3][lane]) = (error * weight, size * weight);
        }
        for kind in 0..4 {
            track_largest(&mut found[kind], &terms[kind]);
        }
    }
    *largest = found;
}
