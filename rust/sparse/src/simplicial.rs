//! `L D U'` column by column, for factors so sparse that dense fronts would be all overhead.

use crate::etree::{NONE, inverse};
use crate::lanes::flushed;
use crate::pencil::Pattern;
use crate::scalar::Scalar;
use crate::sweep::{Factors, Triangular};
use crate::{Error, Pencil, Result};
use std::ops::Range;

/// The pattern of L below its diagonal, by columns.
pub(crate) struct Simplicial {
    /// The original index of each pivot, unless that is its own.
    order: Option<Vec<u32>>,
    starts: Vec<u32>,
    rows: Vec<u32>,
    /// The position in the pencil of each pivot.
    diagonal: Vec<u32>,
    /// The position in the pencil of each entry of `rows`, or `NONE` for fill.
    sources: Vec<u32>,
}

impl Simplicial {
    pub fn new(pattern: &Pattern, order: Option<Vec<u32>>) -> Self {
        let n = pattern.n();
        let position = order.as_deref().map(inverse);
        let map = |table: &Option<Vec<u32>>, i: u32| table.as_ref().map_or(i, |t| t[i as usize]);
        let (mut starts, mut diagonal) = (Vec::with_capacity(n + 1), Vec::with_capacity(n));
        let (mut rows, mut sources) = (Vec::<u32>::new(), Vec::new());
        // Children of each column as linked lists; 0 ends a list, so columns count from 1.
        let (mut first_child, mut sibling) = (vec![0u32; n], vec![0u32; n]);
        let mut entries: Vec<(u32, u32)> = Vec::new();
        starts.push(0);
        for column in 0..n as u32 {
            entries.clear();
            for source in pattern.span(map(&order, column) as usize) {
                match map(&position, pattern.indices[source]) {
                    row if row == column => diagonal.push(source as u32),
                    row if row > column => entries.push((row, source as u32)),
                    _ => {}
                }
            }
            let mut child = first_child[column as usize] as usize;
            while child != 0 {
                let inherited = &rows[starts[child - 1] as usize + 1..starts[child] as usize];
                entries.extend(inherited.iter().map(|&row| (row, NONE)));
                child = sibling[child - 1] as usize;
            }
            entries.sort_unstable();
            entries.dedup_by_key(|entry| entry.0);
            if let Some(&(parent, _)) = entries.first() {
                sibling[column as usize] =
                    std::mem::replace(&mut first_child[parent as usize], column + 1);
            }
            rows.extend(entries.iter().map(|entry| entry.0));
            sources.extend(entries.iter().map(|entry| entry.1));
            starts.push(rows.len() as u32);
        }
        Self { order, starts, rows, diagonal, sources }
    }

    #[inline(always)]
    fn span(&self, column: usize) -> Range<usize> {
        self.starts[column] as usize..self.starts[column + 1] as usize
    }

    /// Right-looking elimination: each pivot updates the columns that its own rows name.
    pub fn factor<T: Scalar>(&self, pencil: &Pencil, shift: T, out: Factors<T>) -> Result<()> {
        let Factors { pivots, lower, mut upper } = out;
        let assemble = |target: &mut [T], sources: &[u32], transposed: bool| {
            let values = pencil.rows(transposed).values;
            for (entry, &source) in target.iter_mut().zip(sources) {
                let [a, e] = values.get(source as usize).copied().unwrap_or_default();
                *entry = shift.shifted(a, e);
            }
        };
        assemble(pivots, &self.diagonal, true);
        assemble(lower, &self.sources, true);
        if let Some(upper) = &mut upper {
            assemble(upper, &self.sources, false);
        }

        for column in 0..pivots.len() {
            let reciprocal = pivots[column].inverse();
            if !reciprocal.size().is_finite() {
                return Err(Error::Singular);
            }
            pivots[column] = reciprocal;
            let span = self.span(column);
            for entry in span.clone() {
                let row = self.rows[entry] as usize;
                let l = (lower[entry] * reciprocal).flushed();
                let unscaled_u = upper.as_ref().map_or(lower[entry], |upper| upper[entry]);
                let u = (unscaled_u * reciprocal).flushed();
                pivots[row] -= l * unscaled_u;
                let mut target = self.starts[row] as usize;
                for later in entry + 1..span.end {
                    while self.rows[target] != self.rows[later] {
                        target += 1;
                    }
                    lower[target] -= lower[later] * u;
                    if let Some(upper) = &mut upper {
                        upper[target] -= upper[later] * l;
                    }
                }
                lower[entry] = l;
                if let Some(upper) = &mut upper {
                    upper[entry] = u;
                }
            }
        }
        Ok(())
    }

    /// Floating-point operations of a real symmetric factorization.
    pub fn operations(&self) -> f64 {
        (0..self.diagonal.len()).map(|column| (self.span(column).len() as f64).powi(2)).sum()
    }
}

impl Triangular for Simplicial {
    fn order(&self) -> Option<&[u32]> {
        self.order.as_deref()
    }

    fn stored_entries(&self) -> usize {
        self.rows.len()
    }

    fn widest_front(&self) -> usize {
        0
    }

    #[inline(always)]
    fn forward<T: Scalar, const N: usize>(
        &self,
        lower: &[T],
        x: &mut [[f64; N]],
        _: &mut [[f64; N]],
        floor: &[f64; N],
    ) {
        for (column, ends) in self.starts.windows(2).enumerate() {
            if ends[0] == ends[1] {
                continue;
            }
            let known = flushed(x[column], floor);
            x[column] = known;
            for entry in ends[0] as usize..ends[1] as usize {
                (-lower[entry]).add_product(&mut x[self.rows[entry] as usize], &known);
            }
        }
    }

    #[inline(always)]
    fn backward<T: Scalar, const N: usize>(
        &self,
        upper: &[T],
        pivots: &[T],
        x: &mut [[f64; N]],
        _: &mut [[f64; N]],
        floor: &[f64; N],
    ) {
        for (column, ends) in self.starts.windows(2).enumerate().rev() {
            let mut sum = pivots[column].product(&x[column]);
            for entry in ends[0] as usize..ends[1] as usize {
                (-upper[entry]).add_product(&mut sum, &x[self.rows[entry] as usize]);
            }
            x[column] = flushed(sum, floor);
        }
    }
}
