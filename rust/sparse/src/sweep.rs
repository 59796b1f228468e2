//! One pass of forward and back substitution over a panel of right-hand sides.

use crate::lanes::{NEGLIGIBLE, load, prefetch_row, track_largest};
use crate::scalar::Scalar;
use crate::support::{STRETCH, is_zero};
use crate::{Result, memory, with_lanes};

/// Scratch space for solves. Keep one between solves, and they allocate only their result.
#[derive(Default)]
pub struct Workspace {
    values: Vec<f64>,
}

/// Room for `M = L D U'`, with L and U unit lower triangular.
pub(crate) struct Factors<'a, T> {
    /// `D⁻¹`
    pub pivots: &'a mut [T],
    pub lower: &'a mut [T],
    /// `None` for a symmetric M, in which U is L.
    pub upper: Option<&'a mut [T]>,
}

/// The layout of a unit lower triangular factor. L and U share one, so a transposed solve only
/// swaps them.
pub(crate) trait Triangular {
    /// The original index of each pivot, unless that is its own.
    fn order(&self) -> Option<&[u32]>;
    fn stored_entries(&self) -> usize;
    /// How many rows of scratch the substitutions need.
    fn widest_front(&self) -> usize;

    /// `x ← L⁻¹ x`
    fn forward<T: Scalar, const N: usize>(
        &self,
        lower: &[T],
        x: &mut [[f64; N]],
        scratch: &mut [[f64; N]],
        floor: &[f64; N],
    );

    /// `x ← U⁻' D⁻¹ x`
    fn backward<T: Scalar, const N: usize>(
        &self,
        upper: &[T],
        pivots: &[T],
        x: &mut [[f64; N]],
        scratch: &mut [[f64; N]],
        floor: &[f64; N],
    );
}

/// A finished `L D U'`, to substitute with.
pub(crate) struct Sweep<'a, T, S> {
    pub layout: &'a S,
    pub lower: &'a [T],
    pub upper: &'a [T],
    pub pivots: &'a [T],
    /// The smallest entry of `|D⁻¹|`: it carries the scale of b over to x.
    pub smallest_reciprocal: f64,
}

impl<T: Scalar, S: Triangular> Sweep<'_, T, S> {
    /// `x ← M⁻¹ x`, for rows of `width` ≤ `MAX_LANES` numbers.
    pub fn solve(&self, x: &mut [f64], width: usize, workspace: &mut Workspace) -> Result<()> {
        let lanes = width.next_power_of_two();
        let in_place = lanes == width && self.layout.order().is_none();
        let rows = self.layout.widest_front() + if in_place { 0 } else { self.pivots.len() };
        let room = memory::scratch(&mut workspace.values, (rows + 1) * lanes + 8, "a solve")?;
        // Rows that straddle cache lines would cost every access twice.
        let skip = room.as_ptr().align_offset(64).min(8);
        let (scratch, work) = room[skip..].split_at_mut(self.layout.widest_front() * lanes);
        let work = if in_place { &mut *x } else { self.gather(x, width, work, lanes) };
        with_lanes!(lanes, [1 2 4 8], N => {
            self.substitute::<N>(work.as_chunks_mut().0, scratch.as_chunks_mut().0)
        });
        if !in_place {
            let work = &room[skip + self.layout.widest_front() * lanes..];
            with_lanes!(width, W => for pivot in 0..self.pivots.len() {
                self.look_ahead::<W>(x, pivot);
                x.as_chunks_mut::<W>().0[self.original(pivot)] = load(work, pivot * lanes);
            });
        }
        Ok(())
    }

    #[inline(always)]
    fn original(&self, pivot: usize) -> usize {
        self.layout.order().map_or(pivot, |order| order[pivot] as usize)
    }

    #[inline(always)]
    fn look_ahead<const W: usize>(&self, x: &[f64], pivot: usize) {
        prefetch_row::<W>(x, (W, 0), self.layout.order().unwrap_or_default(), pivot + 16);
    }

    /// The rows of `x` in pivot order, padded with zeros to `lanes`.
    fn gather<'w>(
        &self,
        x: &[f64],
        width: usize,
        work: &'w mut [f64],
        lanes: usize,
    ) -> &'w mut [f64] {
        let work = &mut work[..self.pivots.len() * lanes];
        with_lanes!(width, W => {
            for (pivot, row) in work.chunks_exact_mut(W.next_power_of_two()).enumerate() {
                self.look_ahead::<W>(x, pivot);
                row[..W].copy_from_slice(&load::<W>(x, self.original(pivot) * W));
                row[W..].fill(0.0);
            }
        });
        work
    }

    #[inline(always)]
    fn substitute<const N: usize>(&self, x: &mut [[f64; N]], scratch: &mut [[f64; N]]) {
        let mut largest = [0.0; N];
        for stretch in x.chunks(STRETCH).filter(|stretch| !is_zero(stretch.as_flattened())) {
            for row in stretch {
                track_largest(&mut largest, row);
            }
        }
        for parts in largest.chunks_mut(T::PARTS) {
            let size = parts.iter().sum();
            parts.fill(size);
        }
        let floor = largest.map(|size| size * NEGLIGIBLE);
        self.layout.forward(self.lower, x, scratch, &floor);
        let floor = floor.map(|size| size * self.smallest_reciprocal);
        self.layout.backward(self.upper, self.pivots, x, scratch, &floor);
    }
}
