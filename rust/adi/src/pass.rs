//! The one pass over the new columns v of a step. It forms `A v` and `E v`, takes
//! `B⊥ ← B⊥ − E v l'`, and sketches the two products. It can also measure the backward error of the solve
//! behind v, which saves the solver a pass of its own.

use crate::Shift;
use crate::residual::Residual;
use crate::sketch::{self, RUN};
use faer::Mat;
use std::ops::Range;
use uadi_sparse::lanes::{MAX_LANES, copy_columns, rough_reciprocal, track_largest};
use uadi_sparse::simd::Simd;
use uadi_sparse::support::STRETCH;
use uadi_sparse::{PencilRows, Rows, threads, with_lanes};

/// For each lane, the largest `|A v − E v s + B⊥ l|` and the largest size of its terms: first as
/// they are, and then with the rows equilibrated.
type Largest = [[f64; MAX_LANES]; 4];
/// Some rows of a panel, padded to P lanes.
type Run<const P: usize> = [[f64; P]; RUN];

/// Some columns of one residual factor, and the lane of a panel at which they begin.
#[derive(Clone, Copy)]
pub(crate) struct Share {
    pub member: usize,
    pub first: usize,
    pub count: usize,
    pub lane: usize,
}

/// Over one panel of v, which has 1, 2, 4 or 8 lanes.
#[derive(Clone, Copy)]
pub(crate) struct Pass<'a> {
    pub matrix: PencilRows<'a>,
    /// The original index of each row, unless that is its own.
    pub order: Option<&'a [u32]>,
    pub shift: Shift,
    pub v: Rows<'a>,
    /// One for each residual.
    pub shares: &'a [Share],
}

pub(crate) struct Outcome {
    lanes: usize,
    /// The sketches of `A v` and `E v`, by rows; empty if they are zero.
    sketches: [Vec<f64>; 2],
    largest: Largest,
}

impl Outcome {
    /// Writes some lanes of the sketches to the columns of `targets` from `first` on.
    pub fn copy_sketches(&self, lanes: Range<usize>, targets: &mut [Mat<f64>; 2], first: usize) {
        for (sketch, target) in self.sketches.iter().zip(targets) {
            for (column, lane) in (first..).zip(lanes.clone()) {
                let entries = target.col_as_slice_mut(column).iter_mut();
                entries.zip(sketch.chunks_exact(self.lanes)).for_each(|(x, row)| *x = row[lane]);
            }
        }
    }

    /// That of the solves in these lanes, and for a pair in the same lanes of the second half.
    /// Zero unless it was measured.
    pub fn backward_error(&self, lanes: Range<usize>, shift: Shift) -> f64 {
        let (half, mut worst) = (self.lanes / shift.steps(), 0.0f64);
        for lane in lanes {
            let sums = self.largest.map(|x| x[lane..self.lanes].iter().step_by(half).sum::<f64>());
            if !sums.iter().all(|sum| sum.is_finite()) {
                return f64::INFINITY;
            }
            // A zero column gives 0/0, which `max` ignores.
            worst = worst.max(sums[0] / sums[1]).max(sums[2] / sums[3]);
        }
        worst
    }
}

impl Pass<'_> {
    /// Writes the live rows of each new `B⊥`. To measure, the halves of a pair must be those of the panel.
    pub fn run(self, residuals: &mut [&mut Residual], measures: bool) -> Outcome {
        let (n, share) = (self.v.rows, self.matrix.rows_per_task());
        let ranges = (0..n).step_by(share).map(|top| top..n.min(top + share));
        let mut tasks: Vec<(_, Vec<_>)> = ranges.map(|rows| (rows, Vec::new())).collect();
        let mut is_live = vec![false; n.div_ceil(STRETCH)];
        for Residual { values, next, width, is_live: own, .. } in
            residuals.iter_mut().map(|x| &mut **x)
        {
            let parts = values.chunks(share * *width).zip(next.chunks_mut(share * *width));
            tasks
                .iter_mut()
                .zip(parts)
                .for_each(|(task, (old, new))| task.1.push((old, new, *width)));
            is_live.iter_mut().zip(own).for_each(|(any, own)| *any |= *own);
        }
        tasks.retain(|(rows, _)| {
            is_live[rows.start / STRETCH..rows.end.div_ceil(STRETCH)].contains(&true)
        });
        let parts = threads::map(tasks, |(rows, mut residuals)| {
            with_lanes!(self.v.width, [1 2 4 8], P, simd => match measures {
                true => self.task::<P, true>(simd, (rows, &is_live), &mut residuals),
                false => self.task::<P, false>(simd, (rows, &is_live), &mut residuals),
            })
        });
        let (sketches, largest) = parts.into_iter().reduce(joined).unwrap_or_default();
        Outcome { lanes: self.v.width, sketches, largest }
    }

    /// For some rows, of which `residuals` hold only these: (before, after, width). Returns their
    /// share in the two sketches.
    #[inline(always)]
    fn task<const P: usize, const MEASURES: bool>(
        self,
        simd: impl Simd,
        (rows, is_live): (Range<usize>, &[bool]),
        residuals: &mut [(&[f64], &mut [f64], usize)],
    ) -> ([Vec<f64>; 2], Largest) {
        let (top, gain, rate) = (rows.start, self.shift.gain(), self.shift.value().norm());
        let [mut sizes, mut norms, mut old, mut new] = [[[0.0; P]; RUN]; 4];
        let mut largest = Largest::default();
        let relation = Relation::new::<P>(self.shift);
        let shares = || self.shares.iter().filter(|share| share.count > 0);
        let sums = sketch::apply(
            simd,
            (rows, self.v.rows),
            self.order,
            |stretch| is_live[stretch],
            #[inline(always)]
            |rows, [av, ev]| {
                if rows.len() < RUN {
                    [sizes, old] = [[[0.0; P]; RUN]; 2];
                }
                let targets = [&mut av[..], ev, &mut sizes, &mut norms];
                let v = self.v.values.as_chunks().0;
                self.matrix.products::<P, MEASURES>(simd, (rows.clone(), v), rate, targets);
                let span = |m: usize| (rows.start - top) * m..(rows.end - top) * m;
                for &Share { member, first, count, lane } in shares() {
                    let (before, _, m) = residuals[member];
                    let target = (old.as_flattened_mut(), P, lane);
                    copy_columns((&before[span(m)], m, first), target, count);
                }
                let terms = old.as_flattened().iter().zip(ev.as_flattened());
                for (new, (old, ev)) in new.as_flattened_mut().iter_mut().zip(terms) {
                    *new = old + gain * ev;
                }
                for &Share { member, first, count, lane } in shares() {
                    let (_, ref mut after, m) = residuals[member];
                    let target = (&mut after[span(m)], m, first);
                    copy_columns((new.as_flattened(), P, lane), target, count);
                }
                if MEASURES {
                    measure(&relation, [av, ev, &old, &sizes, &norms], &mut largest);
                }
            },
        );
        // Eight lanes have held 8/P rows.
        let by_column = |lanes: [f64; MAX_LANES]| {
            std::array::from_fn(|j| {
                lanes[j % P..].iter().step_by(P).fold(0.0, |x: f64, y| x.max(*y))
            })
        };
        (sums, largest.map(by_column))
    }
}

fn joined(
    (mut sums, mut largest): ([Vec<f64>; 2], Largest),
    (more, others): ([Vec<f64>; 2], Largest),
) -> ([Vec<f64>; 2], Largest) {
    for (sum, more) in sums.iter_mut().zip(more) {
        sum.iter_mut().zip(more).for_each(|(entry, value)| *entry += value);
    }
    largest.iter_mut().zip(&others).for_each(|(own, other)| track_largest(own, other));
    (sums, largest)
}

/// `A v = E v s + gain B⊥`, lane by lane.
struct Relation {
    gain: f64,
    /// The entries of s that take a lane, and its partner in the other half, into that lane.
    own: [f64; MAX_LANES],
    other: [f64; MAX_LANES],
}

impl Relation {
    fn new<const P: usize>(shift: Shift) -> Self {
        let s = shift.block().entries;
        let half = |lane: usize| usize::from(shift.is_pair() && lane % P >= P / 2);
        let own = std::array::from_fn(|lane| s[half(lane)][half(lane)]);
        let other = std::array::from_fn(|lane| s[1 - half(lane)][half(lane)]);
        Self { gain: shift.gain(), own, other }
    }
}

/// Takes a run into `largest`, eight numbers at a time whatever its width.
#[inline(always)]
fn measure<const P: usize>(relation: &Relation, runs: [&Run<P>; 5], largest: &mut Largest) {
    let [av, ev, old, sizes, norms] = runs.map(|run| run.as_flattened().as_chunks::<MAX_LANES>().0);
    let Relation { gain, own, other } = *relation;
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
