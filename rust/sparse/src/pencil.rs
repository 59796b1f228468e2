use crate::entries::{Csc, Entries};
use crate::lanes::{
    MAX_LANES, add_scaled, load, load_padded, panels, prefetch, prefetch_row, vectorized,
};
use crate::pattern::Pattern;
use crate::support::{Reach, STRETCH};
use crate::{Block, Error, Result, Rows, threads, with_lanes};
use std::ops::Range;

/// A product fetches the rows of x this many entries before it needs them.
const ENTRIES_AHEAD: usize = 32;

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
                prefetch_row::<N>(x, layout, self.indices, position + ENTRIES_AHEAD);
            }
        }
    }

    /// For each of `rows`, and P columns of x from `first` on: `A x` and `E x`; and if it `MEASURES`,
    /// `(|A| + rate |E|) |x|` and the row's own sum of those magnitudes. Lanes beyond x's own columns
    /// get arbitrary values.
    #[inline(always)]
    pub fn products<const P: usize, const MEASURES: bool>(
        self,
        rows: Range<usize>,
        (x, first): (Rows, usize),
        rate: f64,
        [ax, ex, sizes, norms]: [&mut [[f64; P]]; 4],
    ) {
        let (values, width) = (&x.values[first..], x.width);
        let starts = &self.starts[rows.start..=rows.end];
        let (from, to) = (starts[0] as usize, starts[rows.len()] as usize);
        let (indices, entries) = (&self.indices[from..to], &self.values[from..to]);
        let targets = ax.iter_mut().zip(ex).zip(sizes.iter_mut().zip(norms));
        let magnitude = |[a, e]: [f64; 2]| rate.mul_add(e.abs(), a.abs());
        if entries.len() == rows.len() && width == P {
            // The rows are diagonal, as in modal form, and this loop vectorises across them.
            let terms = entries.iter().zip(&values.as_chunks::<P>().0[rows]);
            for ((&entry, row), ((ax, ex), (size, norm))) in terms.zip(targets) {
                for lane in 0..P {
                    (ax[lane], ex[lane]) = (entry[0] * row[lane], entry[1] * row[lane]);
                    (size[lane], norm[lane]) =
                        (magnitude(entry) * row[lane].abs(), magnitude(entry));
                }
            }
            return;
        }
        let (mut position, later) = (0, &self.indices[(from + ENTRIES_AHEAD).min(to)..]);
        let later = later.get(..indices.len()).unwrap_or(indices);
        for (&end, ((ax, ex), (size, norm))) in starts[1..].iter().zip(targets) {
            let (mut sums, mut row_norm) = ([[0.0; P]; 3], 0.0);
            let end = (end as usize - from).min(indices.len());
            while position < end {
                if P > 4 {
                    prefetch(values, (later[position] as usize * width) as isize);
                    prefetch(values, (later[position] as usize * width + P - 1) as isize);
                }
                let entry = entries[position];
                let row = load_padded::<P>(values, indices[position] as usize * width);
                add_scaled(&mut sums[0], entry[0], &row);
                add_scaled(&mut sums[1], entry[1], &row);
                if MEASURES {
                    add_scaled(&mut sums[2], magnitude(entry), &row.map(f64::abs));
                    row_norm += magnitude(entry);
                }
                position += 1;
            }
            (*ax, *ex) = (sums[0], sums[1]);
            if MEASURES {
                (*size, *norm) = (sums[2], [row_norm; P]);
            }
        }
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
            if x.width > 2 * MAX_LANES {
                // Whole rows at a time, since each panel would fetch them from memory again.
                vectorized(
                    #[inline(always)]
                    || {
                        for (i, row) in rows.chunks_exact_mut(x.width).enumerate() {
                            for (column, entry) in self.row(chunk * CHUNK + i) {
                                let terms = &x.values[column * x.width..][..x.width];
                                let factor = entry[usize::from(mass)];
                                row.iter_mut()
                                    .zip(terms)
                                    .for_each(|(sum, x)| *sum = factor.mul_add(*x, *sum));
                            }
                        }
                    },
                );
                return Ok(());
            }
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
