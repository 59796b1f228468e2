//! From A and E as they are given to their entries on one symmetric pattern.

use crate::pattern::Pattern;
use crate::{Error, Result, memory, threads};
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
        // No early exits, so that these loops are vectorised.
        if rows.iter().fold(false, |found, &row| found | (row as u32 >= n as u32)) {
            return refuse("a row index is out of range");
        }
        if !(0..n).all(|column| rows[self.span(column)].is_sorted_by(|a, b| a < b)) {
            return refuse("the row indices of a column must rise");
        }
        if !values.iter().fold(true, |all, value| all & value.is_finite()) {
            return refuse("it has entries that are not finite");
        }
        Ok(())
    }

    fn has_pattern_of(&self, other: &Csc) -> bool {
        self.starts == other.starts && self.rows == other.rows
    }

    fn has_diagonal(&self) -> bool {
        (0..self.starts.len() - 1).all(|j| self.rows[self.span(j)].contains(&(j as i32)))
    }

    fn span(&self, column: usize) -> Range<usize> {
        self.starts[column] as usize..self.starts[column + 1] as usize
    }

    fn column(&self, column: usize) -> impl Iterator<Item = (u32, f64)> {
        let rows = self.rows[self.span(column)].iter().map(|&row| row as u32);
        rows.zip(self.values[self.span(column)].iter().copied())
    }
}

type Values = Vec<[f64; 2]>;

/// `[a, e]` at each position of a pattern that includes the diagonal, by columns.
pub(crate) struct Entries {
    pub pattern: Pattern,
    pub values: Values,
}

impl Entries {
    /// A and E on the pattern of `I + A + A' + E + E'`, and the values of their transposes on
    /// it if those differ.
    pub fn symmetric_union(n: usize, a: Csc, e: Option<Csc>) -> Result<(Self, Option<Values>)> {
        let (of_a, of_e) =
            threads::join(|| a.validate("A", n), || e.map_or(Ok(()), |e| e.validate("E", n)));
        of_a.and(of_e)?;
        let given = a.rows.len() + e.map_or(0, |e| e.rows.len());
        if 2 * given + n > i32::MAX as usize {
            return Err(Error::Input("A and E together have more than 2^30 entries".into()));
        }
        let union = match e {
            Some(e) if a.has_pattern_of(&e) && a.has_diagonal() => Self::side_by_side(a, e),
            _ => Self::merged(n, a, e, given + n),
        }?;
        if union.visit_mirrored(|entry, mirror| union.values[entry] == union.values[mirror]) {
            return Ok((union, None));
        }
        if let Some(by_rows) = union.transposed_values()? {
            return Ok((union, Some(by_rows)));
        }
        let mirror = union.transposed_pattern()?;
        let union = union.padded(&mirror)?;
        let by_rows = union.transposed_values()?.filter(|by_rows| *by_rows != union.values);
        Ok((union, by_rows))
    }

    /// For matrices with one pattern, as finite elements give them.
    fn side_by_side(a: Csc, e: Csc) -> Result<Self> {
        let unsigned = |x: &[i32]| memory::from_fn(x.len(), PURPOSE, |i| x[i] as u32);
        let pattern = Pattern { starts: unsigned(a.starts)?, indices: unsigned(a.rows)? };
        let values = memory::from_fn(a.values.len(), PURPOSE, |i| [a.values[i], e.values[i]])?;
        Ok(Self { pattern, values })
    }

    fn merged(n: usize, a: Csc, e: Option<Csc>, at_most: usize) -> Result<Self> {
        let of_a = |j| a.column(j).map(|(row, value)| (row, [value, 0.0]));
        match &e {
            Some(e) => Self::sum(n, at_most, of_a, |j| e.column(j).map(|(i, x)| (i, [0.0, x]))),
            None => Self::sum(n, at_most, of_a, |j| std::iter::once((j as u32, [0.0, 1.0]))),
        }
    }

    /// With zeros at the further positions of `other`.
    fn padded(self, other: &Pattern) -> Result<Self> {
        let zeros = |j| other.neighbours(j).iter().map(|&row| (row, [0.0; 2]));
        let column = |j| {
            let values = self.values[self.pattern.span(j)].iter().copied();
            self.pattern.neighbours(j).iter().copied().zip(values)
        };
        Self::sum(self.pattern.n(), 2 * self.values.len(), column, zeros)
    }

    /// The sum of two matrices, given by their columns, which has `at_most` so many entries.
    fn sum<I, J>(
        n: usize,
        at_most: usize,
        first: impl Fn(usize) -> I,
        second: impl Fn(usize) -> J,
    ) -> Result<Self>
    where
        I: Iterator<Item = (u32, [f64; 2])>,
        J: Iterator<Item = (u32, [f64; 2])>,
    {
        const END: (u32, [f64; 2]) = (u32::MAX, [0.0; 2]);
        let Self { pattern: Pattern { mut starts, mut indices }, mut values } =
            Self::zeros(n, at_most)?;
        let mut count = 0;
        for column in 0..n {
            let (mut first, mut second) = (first(column), second(column));
            let (mut x, mut y) = (first.next().unwrap_or(END), second.next().unwrap_or(END));
            let mut diagonal = column as u32;
            loop {
                let row = x.0.min(y.0).min(diagonal);
                if row == END.0 {
                    break;
                }
                let mut value = [0.0; 2];
                if x.0 == row {
                    value = std::mem::replace(&mut x, first.next().unwrap_or(END)).1;
                }
                if y.0 == row {
                    let [a, e] = std::mem::replace(&mut y, second.next().unwrap_or(END)).1;
                    value = [value[0] + a, value[1] + e];
                }
                if diagonal == row {
                    diagonal = END.0;
                }
                (indices[count], values[count]) = (row, value);
                count += 1;
            }
            starts[column + 1] = count as u32;
        }
        indices.truncate(count);
        indices.shrink_to_fit();
        values.truncate(count);
        values.shrink_to_fit();
        Ok(Self { pattern: Pattern { starts, indices }, values })
    }

    /// Calls `visit` with the position of each entry above the diagonal and of its mirror image.
    /// False as soon as that is, or if an entry has no image.
    fn visit_mirrored(&self, mut visit: impl FnMut(usize, usize) -> bool) -> bool {
        let Pattern { starts, indices } = &self.pattern;
        // In each column passed, the first entry below the diagonal that is no one's image yet.
        let mut next = vec![0; self.pattern.n()];
        for column in 0..self.pattern.n() {
            let mut entry = starts[column] as usize;
            while indices[entry] as usize != column {
                let row = indices[entry] as usize;
                let mirror = next[row] as usize;
                let is_there = next[row] < starts[row + 1] && indices[mirror] as usize == column;
                if !(is_there && visit(entry, mirror)) {
                    return false;
                }
                next[row] += 1;
                entry += 1;
            }
            next[column] = entry as u32 + 1;
        }
        next == starts[1..]
    }

    /// `None` unless the pattern is symmetric.
    fn transposed_values(&self) -> Result<Option<Values>> {
        let mut values = memory::from_fn(self.values.len(), PURPOSE, |i| self.values[i])?;
        let is_symmetric = self.visit_mirrored(|entry, mirror| {
            values.swap(entry, mirror);
            true
        });
        Ok(is_symmetric.then_some(values))
    }

    fn transposed_pattern(&self) -> Result<Pattern> {
        let n = self.pattern.n();
        let mut starts = memory::zeros(n + 1, PURPOSE)?;
        let mut indices = memory::zeros(self.values.len(), PURPOSE)?;
        // Each holds where its row begins, and is moved on to where the row ends.
        let next: &mut [u32] = &mut starts[1..];
        self.pattern.indices.iter().for_each(|&row| next[row as usize] += 1);
        next.iter_mut().fold(0, |begin, count| begin + std::mem::replace(count, begin));
        for column in 0..n {
            for &row in self.pattern.neighbours(column) {
                indices[next[row as usize] as usize] = column as u32;
                next[row as usize] += 1;
            }
        }
        Ok(Pattern { starts, indices })
    }

    fn zeros(n: usize, count: usize) -> Result<Self> {
        let (starts, indices) = (memory::zeros(n + 1, PURPOSE)?, memory::zeros(count, PURPOSE)?);
        Ok(Self { pattern: Pattern { starts, indices }, values: memory::zeros(count, PURPOSE)? })
    }
}
