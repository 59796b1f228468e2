use crate::entries::{Csc, Entries};
use crate::lanes::{add_scaled, load, panels, prefetch_row};
use crate::pattern::Pattern;
use crate::support::{Reach, STRETCH};
use crate::{Block, Error, Result, Rows, threads, with_lanes};
use std::ops::Range;

/// A and E on the pattern of `I + A + A' + E + E'`, readable by rows and by columns.
#[derive(Debug)]
pub struct Pencil {
    pub(crate) pattern: Pattern,
    reach: Reach,
    /// `[A[j, i], E[j, i]]` at the position of (i, j).
    by_columns: Vec<[f64; 2]>,
    /// `[A[i, j], E[i, j]]` there, unless that is the same.
    by_rows: Option<Vec<[f64; 2]>>,
}

/// The rows of a pencil, or of its transpose.
#[derive(Debug, Clone, Copy)]
pub struct PencilRows<'a> {
    starts: &'a [u32],
    indices: &'a [u32],
    reach: &'a Reach,
    pub(crate) values: &'a [[f64; 2]],
}

impl<'a> PencilRows<'a> {
    #[inline(always)]
    fn span(self, row: usize) -> Range<usize> {
        let [start, end] = self.starts[row..row + 2] else { unreachable!() };
        start as usize..end as usize
    }

    /// The (column, `[a, e]`) of each entry in `row`.
    #[inline(always)]
    pub fn row(self, row: usize) -> impl Iterator<Item = (usize, [f64; 2])> + 'a {
        let span = self.span(row);
        let columns = self.indices[span.clone()].iter();
        columns.zip(&self.values[span]).map(|(&column, &entry)| (column as usize, entry))
    }

    /// How many rows one task of a pass over all takes: whole stretches, and the same whatever the
    /// threads, so that sums are rounded alike.
    pub fn rows_per_task(self) -> usize {
        const ENTRIES_PER_TASK: usize = 80_000;
        let tasks = (self.values.len() / ENTRIES_PER_TASK).clamp(1, 8);
        (self.starts.len() - 1).div_ceil(tasks).max(1).next_multiple_of(STRETCH)
    }

    /// For each stretch of rows, whether a product with x, of `width` numbers a row, can be nonzero.
    pub fn live_stretches(self, x: &[f64], width: usize) -> Vec<bool> {
        self.reach.of(x, width)
    }

    /// Fetches the rows of x that later rows of the pencil will need. An unstructured mesh
    /// scatters them, and wide rows do not stay in the cache.
    #[inline(always)]
    pub(crate) fn look_ahead<const N: usize>(self, row: usize, x: &[f64], layout: (usize, usize)) {
        if N > 4 {
            for position in self.span(row) {
                prefetch_row::<N>(x, layout, self.indices, position + 32);
            }
        }
    }

    /// One row of `(A x, E x)`, for the N columns of x from `first` on.
    #[inline(always)]
    pub fn products<const N: usize>(self, row: usize, x: Rows, first: usize) -> [[f64; N]; 2] {
        let (mut ax, mut ex) = ([0.0; N], [0.0; N]);
        self.look_ahead::<N>(row, x.values, (x.width, first));
        for (column, [a, e]) in self.row(row) {
            let entries = load(x.values, column * x.width + first);
            add_scaled(&mut ax, a, &entries);
            add_scaled(&mut ex, e, &entries);
        }
        [ax, ex]
    }

    /// `E x` if `mass`, else `A x`.
    pub fn multiply(self, x: Rows, mass: bool) -> Result<Block> {
        const CHUNK: usize = 2048;
        if x.rows + 1 != self.starts.len() {
            return Err(Error::Input("the block does not have the pencil's height".into()));
        }
        let mut y = Block::zeros(x.rows, x.width, "a sparse product")?;
        let chunks = y.values.chunks_mut(CHUNK * x.width.max(1)).enumerate().collect();
        threads::for_each(chunks, |(chunk, rows): (usize, &mut [f64])| {
            for (first, width) in panels(x.width) {
                with_lanes!(width, N => for (i, row) in rows.chunks_exact_mut(x.width).enumerate() {
                    let mut sum = [0.0; N];
                    for (column, entry) in self.row(chunk * CHUNK + i) {
                        let entries = load(x.values, column * x.width + first);
                        add_scaled(&mut sum, entry[usize::from(mass)], &entries);
                    }
                    row[first..first + N].copy_from_slice(&sum);
                });
            }
            Ok(())
        })?;
        Ok(y)
    }
}

impl Pencil {
    /// Without `e`, E is the identity.
    pub fn new(n: usize, a: Csc, e: Option<Csc>) -> Result<Self> {
        let (Entries { pattern, values: by_columns }, by_rows) = Entries::symmetric_union(n, a, e)?;
        Ok(Self { reach: Reach::new(&pattern), pattern, by_columns, by_rows })
    }

    pub fn n(&self) -> usize {
        self.pattern.n()
    }

    pub fn entries(&self) -> usize {
        self.by_columns.len()
    }

    pub fn is_symmetric(&self) -> bool {
        self.by_rows.is_none()
    }

    #[inline(always)]
    pub fn rows(&self, transposed: bool) -> PencilRows<'_> {
        let values = match &self.by_rows {
            Some(by_rows) if !transposed => by_rows,
            _ => &self.by_columns,
        };
        let Pattern { starts, indices } = &self.pattern;
        PencilRows { starts, indices, reach: &self.reach, values }
    }
}
