use crate::lanes::{add_scaled, load, panels, prefetch_row};
use crate::support::Reach;
use crate::{Block, Error, Result, Rows, memory, threads, with_lanes};
use std::ops::Range;

const PURPOSE: &str = "the copy of A and E";

/// A square matrix in compressed columns, with sorted rows and no duplicates.
#[derive(Debug, Clone, Copy)]
pub struct Csc<'a> {
    pub starts: &'a [i32],
    pub rows: &'a [i32],
    pub values: &'a [f64],
}

impl Csc<'_> {
    fn validate(&self, name: &str, n: usize) -> Result<()> {
        let refuse = |fault: &str| Err(Error::Input(format!("{name} is malformed: {fault}")));
        let Self { starts, rows, values } = self;
        if starts.len() != n + 1 || rows.len() != values.len() {
            return refuse("the lengths of its arrays do not fit its shape");
        }
        if starts[0] != 0 || !starts.is_sorted() || starts[n] as usize != rows.len() {
            return refuse("its column pointers must rise from 0 to the number of entries");
        }
        if rows.iter().any(|&row| row < 0 || row as usize >= n) {
            return refuse("a row index is out of range");
        }
        if !(0..n).all(|column| rows[self.span(column)].is_sorted_by(|a, b| a < b)) {
            return refuse("the row indices of a column must rise");
        }
        if !values.iter().all(|value| value.is_finite()) {
            return refuse("it has entries that are not finite");
        }
        Ok(())
    }

    fn span(&self, column: usize) -> Range<usize> {
        self.starts[column] as usize..self.starts[column + 1] as usize
    }
}

/// A symmetric sparsity pattern that includes the diagonal, with sorted indices.
#[derive(Debug)]
pub(crate) struct Pattern {
    pub starts: Vec<u32>,
    pub indices: Vec<u32>,
}

impl Pattern {
    pub fn n(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn span(&self, row: usize) -> Range<usize> {
        self.starts[row] as usize..self.starts[row + 1] as usize
    }

    #[inline(always)]
    pub fn neighbours(&self, row: usize) -> &[u32] {
        &self.indices[self.span(row)]
    }

    /// The pattern of `I + Σ (M + M')` over `matrices`.
    fn symmetric_union(n: usize, matrices: &[Csc]) -> Result<Self> {
        let entries: usize = matrices.iter().map(|matrix| matrix.rows.len()).sum();
        if 2 * entries + n > i32::MAX as usize {
            return Err(Error::Input("A and E together have more than 2^30 entries".into()));
        }
        let off_diagonal = |visit: &mut dyn FnMut(usize, usize)| {
            for matrix in matrices {
                for column in 0..n {
                    let rows = matrix.rows[matrix.span(column)].iter().map(|&row| row as usize);
                    rows.filter(|&row| row != column).for_each(|row| visit(row, column));
                }
            }
        };
        let mut ends = memory::zeros::<u32>(n + 1, PURPOSE)?;
        off_diagonal(&mut |row, column| {
            ends[row + 1] += 1;
            ends[column + 1] += 1;
        });
        for row in 0..n {
            ends[row + 1] += ends[row] + 1;
        }
        let mut indices = memory::zeros::<u32>(ends[n] as usize, PURPOSE)?;
        let mut push = |row: usize, column: usize| {
            indices[ends[row] as usize] = column as u32;
            ends[row] += 1;
        };
        (0..n).for_each(|row| push(row, row));
        off_diagonal(&mut |row, column| {
            push(row, column);
            push(column, row);
        });

        let mut starts = memory::zeros::<u32>(n + 1, PURPOSE)?;
        let mut seen_in = memory::zeros::<u32>(n, PURPOSE)?;
        let (mut kept, mut begin) = (0, 0);
        for row in 0..n {
            for position in begin..ends[row] as usize {
                let column = indices[position];
                if seen_in[column as usize] != row as u32 + 1 {
                    seen_in[column as usize] = row as u32 + 1;
                    indices[kept] = column;
                    kept += 1;
                }
            }
            indices[starts[row] as usize..kept].sort_unstable();
            (starts[row + 1], begin) = (kept as u32, ends[row] as usize);
        }
        indices.truncate(kept);
        indices.shrink_to_fit();
        Ok(Self { starts, indices })
    }
}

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
    pub(crate) pattern: &'a Pattern,
    reach: &'a Reach,
    pub(crate) values: &'a [[f64; 2]],
}

impl<'a> PencilRows<'a> {
    /// The (column, `[a, e]`) of each entry in `row`.
    #[inline(always)]
    pub fn row(self, row: usize) -> impl Iterator<Item = (usize, [f64; 2])> + 'a {
        let span = self.pattern.span(row);
        let columns = self.pattern.indices[span.clone()].iter();
        columns.zip(&self.values[span]).map(|(&column, &entry)| (column as usize, entry))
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
            for position in self.pattern.span(row) {
                prefetch_row::<N>(x, layout, &self.pattern.indices, position + 32);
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
        if x.rows != self.pattern.n() {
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
        let matrices: Vec<Csc> = std::iter::once(a).chain(e).collect();
        for (matrix, name) in matrices.iter().zip(["A", "E"]) {
            matrix.validate(name, n)?;
        }
        let pattern = Pattern::symmetric_union(n, &matrices)?;

        let mut by_columns = memory::zeros::<[f64; 2]>(pattern.indices.len(), PURPOSE)?;
        for column in 0..n {
            let mut place = |part: usize, rows: &[i32], values: &[f64]| {
                let mut position = pattern.starts[column] as usize;
                for (&row, &value) in rows.iter().zip(values) {
                    while pattern.indices[position] != row as u32 {
                        position += 1;
                    }
                    by_columns[position][part] = value;
                }
            };
            for (part, matrix) in matrices.iter().enumerate() {
                let span = matrix.span(column);
                place(part, &matrix.rows[span.clone()], &matrix.values[span]);
            }
            if e.is_none() {
                place(1, &[column as i32], &[1.0]);
            }
        }

        let mut by_rows = memory::zeros::<[f64; 2]>(by_columns.len(), PURPOSE)?;
        let mut next = memory::zeros::<u32>(n + 1, PURPOSE)?;
        next.copy_from_slice(&pattern.starts);
        for (&row, &entry) in pattern.indices.iter().zip(&by_columns) {
            by_rows[next[row as usize] as usize] = entry;
            next[row as usize] += 1;
        }
        let by_rows = (by_rows != by_columns).then_some(by_rows);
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

    pub fn rows(&self, transposed: bool) -> PencilRows<'_> {
        let values = match &self.by_rows {
            Some(by_rows) if !transposed => by_rows,
            _ => &self.by_columns,
        };
        PencilRows { pattern: &self.pattern, reach: &self.reach, values }
    }
}
