//! From A and E as they are given to their entries on one symmetric pattern.

use crate::pencil::Pattern;
use crate::{Error, Result, memory};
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

    fn column(&self, column: usize) -> impl Iterator<Item = (u32, f64)> {
        let rows = self.rows[self.span(column)].iter().map(|&row| row as u32);
        rows.zip(self.values[self.span(column)].iter().copied())
    }
}

/// `[a, e]` at each position of a pattern that includes the diagonal, by columns.
pub(crate) struct Entries {
    pub pattern: Pattern,
    pub values: Vec<[f64; 2]>,
}

impl Entries {
    /// A and E on the pattern of `I + A + A' + E + E'`, and the values of their transposes on it.
    pub fn symmetric_union(n: usize, a: Csc, e: Option<Csc>) -> Result<(Self, Vec<[f64; 2]>)> {
        a.validate("A", n)?;
        e.map_or(Ok(()), |e| e.validate("E", n))?;
        let given = a.rows.len() + e.map_or(0, |e| e.rows.len());
        if 2 * given + n > i32::MAX as usize {
            return Err(Error::Input("A and E together have more than 2^30 entries".into()));
        }
        let of_a = |j| a.column(j).map(|(row, value)| (row, [value, 0.0]));
        let union = match &e {
            Some(e) => Self::sum(n, given + n, of_a, |j| e.column(j).map(|(i, x)| (i, [0.0, x]))),
            None => Self::sum(n, given + n, of_a, |j| std::iter::once((j as u32, [0.0, 1.0]))),
        }?;
        let transposed = union.transposed()?;
        if transposed.pattern == union.pattern {
            return Ok((union, transposed.values));
        }
        let Self { pattern: mirror, .. } = transposed;
        let union = union.padded(&mirror)?;
        let by_rows = union.transposed()?.values;
        Ok((union, by_rows))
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

    fn transposed(&self) -> Result<Self> {
        let n = self.pattern.n();
        let mut out = Self::zeros(n, self.values.len())?;
        // Each holds where its row begins, and is moved on to where the row ends.
        let next = &mut out.pattern.starts[1..];
        self.pattern.indices.iter().for_each(|&row| next[row as usize] += 1);
        next.iter_mut().fold(0, |begin, count| begin + std::mem::replace(count, begin));
        for column in 0..n {
            for source in self.pattern.span(column) {
                let place = &mut next[self.pattern.indices[source] as usize];
                out.pattern.indices[*place as usize] = column as u32;
                out.values[*place as usize] = self.values[source];
                *place += 1;
            }
        }
        Ok(out)
    }

    fn zeros(n: usize, count: usize) -> Result<Self> {
        let (starts, indices) = (memory::zeros(n + 1, PURPOSE)?, memory::zeros(count, PURPOSE)?);
        Ok(Self { pattern: Pattern { starts, indices }, values: memory::zeros(count, PURPOSE)? })
    }
}
