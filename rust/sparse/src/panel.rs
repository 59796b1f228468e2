//! The right-hand sides of one sweep.

use crate::lanes::{MAX_LANES, padded, prefetch_row, track_largest};
use crate::support::{STRETCH, is_zero};
use crate::{Rows, with_lanes};
use std::ops::Range;

/// How many rows ahead a pass in pivot order asks for the original row.
pub(crate) const ROWS_AHEAD: usize = 16;

/// Some columns of a right-hand side, read as the scalar type of the factorization.
#[derive(Clone, Copy)]
pub(crate) struct Panel<'a> {
    pub block: Rows<'a>,
    /// In numbers of the solution, of which a complex entry has two.
    pub first: usize,
    /// Whether the block is real and the solution complex.
    pub widen: bool,
}

impl Panel<'_> {
    /// The stretches in `rows`, each with whether the block is zero there.
    #[inline(always)]
    pub fn stretches(&self, rows: Range<usize>) -> impl Iterator<Item = (Range<usize>, bool)> {
        let Rows { values, width, .. } = self.block;
        rows.clone().step_by(STRETCH).map(move |first| {
            let end = rows.end.min(first + STRETCH);
            (first..end, is_zero(&values[first * width..end * width]))
        })
    }

    #[inline(always)]
    pub fn row<const N: usize>(&self, row: usize) -> [f64; N] {
        let start = row * self.block.width;
        if !self.widen {
            return crate::lanes::load(self.block.values, start + self.first);
        }
        let real = &self.block.values[start + self.first / 2..][..N / 2];
        let mut lanes = [0.0; N];
        for entry in 0..N / 2 {
            lanes[2 * entry] = real[entry];
        }
        lanes
    }

    /// Writes the panel over x, and returns the largest size in each of its `width` lanes.
    pub fn copy(&self, x: &mut [f64], width: usize) -> [f64; MAX_LANES] {
        with_lanes!(width, N => {
            let (x, mut largest) = (x.as_chunks_mut::<N>().0, [0.0; N]);
            for (rows, is_empty) in self.stretches(0..x.len()) {
                // Pages that are never written take no memory.
                if is_empty && is_zero(x[rows.clone()].as_flattened()) {
                    continue;
                }
                let (panel, target) = (*self, &mut x[rows.clone()]);
                if !panel.widen && panel.block.width == N {
                    target.copy_from_slice(&panel.block.values.as_chunks().0[rows]);
                } else {
                    rows.zip(&mut *target).for_each(|(row, lanes)| *lanes = panel.row(row));
                }
                // Several rows at a time, since a narrow one does not fill a vector.
                let (groups, rest) = target.as_chunks::<8>();
                let mut by_group = [[0.0; N]; 8];
                for group in groups {
                    let pairs = by_group.as_flattened_mut().iter_mut().zip(group.as_flattened());
                    pairs.for_each(|(most, x)| *most = if x.abs() > *most { x.abs() } else { *most });
                }
                for row in by_group.iter().chain(rest) {
                    track_largest(&mut largest, row);
                }
            }
            padded(largest)
        })
    }

    /// The same in pivot order, with each row padded by zeros to a power of two.
    pub fn gather(&self, order: Option<&[u32]>, x: &mut [f64], width: usize) -> [f64; MAX_LANES] {
        let layout = (self.block.width, if self.widen { self.first / 2 } else { self.first });
        with_lanes!(width, N => {
            let mut largest = [0.0; N];
            for (pivot, target) in x.chunks_exact_mut(N.next_power_of_two()).enumerate() {
                prefetch_row::<N>(self.block.values, layout, order.unwrap_or_default(), pivot + ROWS_AHEAD);
                let row = self.row::<N>(order.map_or(pivot, |order| order[pivot] as usize));
                track_largest(&mut largest, &row);
                target[..N].copy_from_slice(&row);
                target[N..].fill(0.0);
            }
            padded(largest)
        })
    }
}
