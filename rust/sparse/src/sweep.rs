//! One pass of forward and back substitution over a panel of right-hand sides.

use crate::lanes::{Real, load, prefetch_row};
use crate::panel::{Panel, ROWS_AHEAD};
use crate::scalar::{Double, Row, Scalar};
use crate::support::STRETCH;
use crate::{Pages, Result, with_lanes};

/// Scratch space for solves. Keep one between solves, and they allocate only their result.
#[derive(Default)]
pub struct Workspace {
    values: Pages,
}

impl Workspace {
    /// `len` numbers with arbitrary values, from the start of a cache line: rows that straddle
    /// lines would cost every access twice.
    pub fn room(&mut self, len: usize) -> Result<&mut [f64]> {
        if self.values.len() < len + 8 {
            self.values = Pages::default();
            self.values = Pages::dense(len + 8, "a solve")?;
        }
        let room = &mut *self.values;
        let skip = room.as_ptr().align_offset(64).min(8);
        Ok(&mut room[skip..][..len])
    }
}

/// Right-hand sides in the order of the pivots, which a substitution turns into solutions.
pub struct InPlace<'a> {
    /// By rows of 1, 2, 4 or 8 lanes.
    pub values: &'a mut [f64],
    /// The largest size in each lane.
    pub largest: &'a [f64],
    /// For each stretch of rows, whether it may be nonzero: before, and then after.
    pub is_live: &'a mut [bool],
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
    fn scratch_rows(&self) -> usize;

    /// `x ← L⁻¹ x`. With x come the stretches in which it may be nonzero.
    fn forward<T: Scalar, const N: usize>(
        &self,
        lower: &[T],
        x: (&mut [Row<T, N>], &mut [bool]),
        scratch: &mut [Row<T, N>],
        floor: &Row<T, N>,
    );

    /// `x ← U⁻' D⁻¹ x`
    fn backward<T: Scalar, const N: usize>(
        &self,
        upper_and_pivots: (&[T], &[T]),
        x: (&mut [Row<T, N>], &mut [bool]),
        scratch: &mut [Row<T, N>],
        floor: &Row<T, N>,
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

impl<T: Double, S: Triangular> Sweep<'_, T, S> {
    /// `x ← M⁻¹ b`, for rows of `width` ≤ `MAX_LANES` numbers.
    pub fn solve(
        &self,
        b: Panel,
        x: &mut [f64],
        width: usize,
        space: &mut Workspace,
    ) -> Result<()> {
        let (lanes, order) = (width.next_power_of_two(), self.layout.order());
        let in_place = lanes == width && order.is_none();
        let front = self.layout.scratch_rows() * lanes;
        let len = front + if in_place { 0 } else { self.pivots.len() * lanes };
        let (scratch, work) = space.room(len)?.split_at_mut(front);
        let is_live = &mut vec![true; self.pivots.len().div_ceil(STRETCH)];
        if in_place {
            let largest = b.copy(x, width);
            self.substitute(InPlace { values: x, largest: &largest[..lanes], is_live }, scratch);
            return Ok(());
        }
        let largest = b.gather(order, work, width);
        self.substitute(InPlace { values: work, largest: &largest[..lanes], is_live }, scratch);
        with_lanes!(width, W => for pivot in 0..self.pivots.len() {
            prefetch_row::<W>(x, (W, 0), order.unwrap_or_default(), pivot + ROWS_AHEAD);
            let row = order.map_or(pivot, |order| order[pivot] as usize);
            x.as_chunks_mut::<W>().0[row] = load(work, pivot * lanes);
        });
        Ok(())
    }

    /// `x ← M⁻¹ x`
    pub fn solve_in_place(&self, x: InPlace, space: &mut Workspace) -> Result<()> {
        let scratch = space.room(self.layout.scratch_rows() * x.largest.len())?;
        self.substitute(x, scratch);
        Ok(())
    }

    fn substitute(&self, InPlace { values: x, largest, is_live }: InPlace, scratch: &mut [f64]) {
        with_lanes!(largest.len(), [1 2 4 8], N => {
            let (x, scratch) = (x.as_chunks_mut().0, scratch.as_chunks_mut().0);
            let mut floor: [f64; N] = load(largest, 0);
            for parts in floor.chunks_mut(T::PARTS) {
                parts.fill(f64::NEGLIGIBLE * parts.iter().sum::<f64>());
            }
            self.layout.forward(self.lower, (x, is_live), scratch, &floor);
            let floor = floor.map(|size| size * self.smallest_reciprocal);
            self.layout.backward((self.upper, self.pivots), (x, is_live), scratch, &floor);
        });
    }
}
