//! `L D U'` column by column, for factors so sparse that dense fronts would be all overhead.

use crate::etree::{NONE, inverse};
use crate::lanes::{flushed, vectorized};
use crate::pattern::Pattern;
use crate::scalar::{Double, Row, Scalar, smallest_size};
use crate::simd::Portable;
use crate::support::{STRETCH, is_zero};
use crate::sweep::{Factors, Triangular};
use crate::{Error, Pencil, Result, threads};
use std::ops::Range;

/// Independent parts are factored in parallel, in groups of at least this many columns.
const SMALLEST_PART: usize = 1 << 14;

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
    /// Ranges of columns that no entry of L connects.
    parts: Vec<Range<usize>>,
    /// For each stretch of columns, the end of the rows that they touch.
    stretch_ends: Vec<usize>,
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
        let (mut parts, mut part, mut stretch_ends) =
            (Vec::new(), 0..0, vec![0; n.div_ceil(STRETCH)]);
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

            let (next, end) =
                (column as usize + 1, entries.last().map_or(column, |last| last.0) as usize + 1);
            let stretch_end = &mut stretch_ends[column as usize / STRETCH];
            (*stretch_end, part.end) = (end.max(*stretch_end), end.max(part.end));
            if part.end == next && (part.len() >= SMALLEST_PART || next == n) {
                parts.push(std::mem::replace(&mut part, next..next));
            }
        }
        Self { order, starts, rows, diagonal, sources, parts, stretch_ends }
    }

    #[inline(always)]
    fn span(&self, column: usize) -> Range<usize> {
        self.starts[column] as usize..self.starts[column + 1] as usize
    }

    /// Whether L has nothing in these columns, as in a model in modal form.
    #[inline(always)]
    fn is_diagonal(&self, columns: &Range<usize>) -> bool {
        self.starts[columns.start] == self.starts[columns.end]
    }

    /// Whether each of these columns has one entry, in the next row, as in a tridiagonal matrix.
    #[inline(always)]
    fn is_chain(&self, columns: Range<usize>) -> bool {
        let starts = &self.starts[columns.start..=columns.end];
        let rows = &self.rows[starts[0] as usize..starts[columns.len()] as usize];
        let counts_up = |values: &[u32], from: u32| {
            (from..).zip(values).fold(true, |so_far, (wanted, &value)| so_far & (value == wanted))
        };
        counts_up(starts, starts[0]) && counts_up(rows, columns.start as u32 + 1)
    }

    /// Returns the smallest entry of `|D⁻¹|`.
    pub fn factor<T: Double>(&self, pencil: &Pencil, shift: T, out: Factors<T>) -> Result<f64> {
        self.factor_parts(pencil, shift, &self.parts, out)
    }

    fn factor_parts<T: Double>(
        &self,
        pencil: &Pencil,
        shift: T,
        parts: &[Range<usize>],
        out: Factors<T>,
    ) -> Result<f64> {
        if parts.len() < 2 {
            let first = parts.first().map_or(0, |part| part.start);
            return vectorized(
                #[inline(always)]
                || self.factor_part(pencil, shift, first, out),
            );
        }
        let (early, late) = parts.split_at(parts.len() / 2);
        let (first, middle) = (early[0].start, late[0].start);
        let entries = (self.starts[middle] - self.starts[first]) as usize;
        let (pivots, lower) =
            (out.pivots.split_at_mut(middle - first), out.lower.split_at_mut(entries));
        let upper = out.upper.map(|upper| upper.split_at_mut(entries)).unzip();
        let early_out = Factors { pivots: pivots.0, lower: lower.0, upper: upper.0 };
        let late_out = Factors { pivots: pivots.1, lower: lower.1, upper: upper.1 };
        let outcomes = threads::join(
            || self.factor_parts(pencil, shift, early, early_out),
            || self.factor_parts(pencil, shift, late, late_out),
        );
        Ok(outcomes.0?.min(outcomes.1?))
    }

    /// Right-looking elimination of the part that begins at the column `first`: each pivot updates
    /// the columns that its own rows name.
    #[inline(always)]
    fn factor_part<T: Double>(
        &self,
        pencil: &Pencil,
        shift: T,
        first: usize,
        out: Factors<T>,
    ) -> Result<f64> {
        let Factors { pivots, lower, mut upper } = out;
        let offset = self.starts[first] as usize;
        let (rows, sources) = (&self.rows[offset..], &self.sources[offset..]);
        let (starts, diagonal) = (&self.starts[first..], &self.diagonal[first..]);
        let start = |column: usize| starts[column] as usize - offset;
        let [by_rows, by_columns] = [false, true].map(|transposed| pencil.rows(transposed).values);
        let entry = |values: &[[f64; 2]], source: u32| {
            let [a, e] = values.get(source as usize).copied().unwrap_or_default();
            shift.shifted(a, e)
        };
        let assemble =
            |column: usize, pivots: &mut [T], lower: &mut [T], upper: &mut Option<&mut [T]>| {
                pivots[column] = entry(by_columns, diagonal[column]);
                for place in start(column)..start(column + 1) {
                    lower[place] = entry(by_columns, sources[place]);
                    if let Some(upper) = upper {
                        upper[place] = entry(by_rows, sources[place]);
                    }
                }
            };

        // A column is assembled just before it is first needed, so that waiting for memory overlaps
        // with waiting for the division.
        let (mut assembled, mut smallest) = (0, f64::MAX);
        for top in (0..pivots.len()).step_by(STRETCH) {
            let columns = top..pivots.len().min(top + STRETCH);
            if assembled == top && start(top) == start(columns.end) {
                // These columns are diagonal, as in modal form.
                let (own, sources) = (&mut pivots[columns.clone()], &diagonal[columns.clone()]);
                own.iter_mut().zip(sources).for_each(|(x, &source)| *x = entry(by_columns, source));
                own.iter_mut().for_each(|pivot| *pivot = pivot.inverse());
                assembled = columns.end;
            } else if assembled <= top + 1 && self.is_chain(first + top..first + columns.end) {
                // Each pivot changes only the next, which can then stay in a register.
                let links = start(top)..start(columns.end);
                let mut pivot =
                    if assembled > top { pivots[top] } else { entry(by_columns, diagonal[top]) };
                for (column, place) in columns.clone().zip(links) {
                    let (reciprocal, below) = (pivot.inverse(), entry(by_columns, sources[place]));
                    let (l, mut beside) = ((below * reciprocal).flushed(), below);
                    if let Some(upper) = &mut upper {
                        beside = entry(by_rows, sources[place]);
                        upper[place] = (beside * reciprocal).flushed();
                    }
                    (pivots[column], lower[place]) = (reciprocal, l);
                    pivot = entry(by_columns, diagonal[column + 1]) - l * beside;
                }
                assemble(columns.end, pivots, lower, &mut upper);
                (pivots[columns.end], assembled) = (pivot, columns.end + 1);
            } else {
                for column in columns.clone() {
                    let span = start(column)..start(column + 1);
                    let last = rows[span.clone()].last().map_or(column, |&x| x as usize - first);
                    while assembled <= last {
                        assemble(assembled, pivots, lower, &mut upper);
                        assembled += 1;
                    }
                    let reciprocal = pivots[column].inverse();
                    pivots[column] = reciprocal;
                    for place in span.clone() {
                        let row = rows[place] as usize - first;
                        let l = (lower[place] * reciprocal).flushed();
                        let unscaled_u = upper.as_ref().map_or(lower[place], |upper| upper[place]);
                        let u = (unscaled_u * reciprocal).flushed();
                        pivots[row] -= l * unscaled_u;
                        let mut target = start(row);
                        for later in place + 1..span.end {
                            while rows[target] != rows[later] {
                                target += 1;
                            }
                            lower[target] -= lower[later] * u;
                            if let Some(upper) = &mut upper {
                                upper[target] -= upper[later] * l;
                            }
                        }
                        lower[place] = l;
                        if let Some(upper) = &mut upper {
                            upper[place] = u;
                        }
                    }
                }
            }
            smallest = smallest.min(smallest_size(&pivots[columns]).ok_or(Error::Singular)?);
        }
        Ok(smallest)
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

    fn scratch_rows(&self) -> usize {
        0
    }

    #[inline(always)]
    fn forward<T: Scalar, const N: usize>(
        &self,
        lower: &[T],
        (x, is_live): (&mut [Row<T, N>], &mut [bool]),
        _: &mut [Row<T, N>],
        floor: &Row<T, N>,
    ) {
        // Earlier columns have changed no row from this one on.
        let mut reached = 0;
        for (stretch, (&end, is_live)) in self.stretch_ends.iter().zip(is_live).enumerate() {
            let columns = stretch * STRETCH..x.len().min((stretch + 1) * STRETCH);
            *is_live = (*is_live || columns.start < reached)
                && !is_zero(x[columns.clone()].as_flattened());
            if !*is_live || self.is_diagonal(&columns) {
                continue;
            }
            reached = reached.max(end);
            for column in columns {
                let known = flushed(x[column], floor);
                x[column] = known;
                for entry in self.span(column) {
                    (-lower[entry]).add_product(
                        Portable,
                        &mut x[self.rows[entry] as usize],
                        &known,
                    );
                }
            }
        }
    }

    #[inline(always)]
    fn backward<T: Scalar, const N: usize>(
        &self,
        (upper, pivots): (&[T], &[T]),
        (x, is_live): (&mut [Row<T, N>], &mut [bool]),
        _: &mut [Row<T, N>],
        floor: &Row<T, N>,
    ) {
        // x is zero from the current stretch up to this row.
        let mut zero_until = x.len();
        for (stretch, &end) in self.stretch_ends.iter().enumerate().rev() {
            let columns = stretch * STRETCH..x.len().min((stretch + 1) * STRETCH);
            if end <= zero_until && !is_live[stretch] {
                continue;
            }
            if self.is_diagonal(&columns) {
                for (row, pivot) in x[columns.clone()].iter_mut().zip(&pivots[columns.clone()]) {
                    *row = flushed(pivot.product(row), floor);
                }
            } else {
                for column in columns.clone().rev() {
                    let mut sum = pivots[column].product(&x[column]);
                    for entry in self.span(column) {
                        (-upper[entry]).add_product(
                            Portable,
                            &mut sum,
                            &x[self.rows[entry] as usize],
                        );
                    }
                    x[column] = flushed(sum, floor);
                }
            }
            is_live[stretch] = !is_zero(x[columns.clone()].as_flattened());
            if is_live[stretch] {
                zero_until = columns.start;
            }
        }
    }
}
