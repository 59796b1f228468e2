//! Fronts so small that a call to a matrix product, or to the shelves of buffers, would cost more
//! than their arithmetic. Each is one square, eliminated where it stands.
//!
//! The squares lie on two stacks, by the parity of their depth in the tree. A front's children are
//! then on top of the other stack, and their updates need not be moved.

use super::Front;
use super::strips::{WIDTH, by_width, entries, in_corner};
use crate::lanes::{Real, flushed};
use crate::scalar::{Row, Scalar};
use crate::simd::Simd;
use crate::sweep::Factors;
use crate::{Error, Result};
use num_traits::{Float, Zero};

/// Above this height, faer's products are quicker.
const TALLEST: usize = 96;
/// Rows are taken so many at a time. Those of a group that are not wanted hold rubbish, which
/// reaches no other row.
const GROUP: usize = 4;

/// Where a small front's square lies.
#[derive(Clone, Copy)]
pub(super) struct Seat {
    pub stack: usize,
    pub offset: usize,
}

#[inline(always)]
pub(super) fn stride(height: usize) -> usize {
    height.next_multiple_of(GROUP)
}

/// Gives each small front its seat. Returns the entries of the two stacks, and of one strip.
pub(super) fn seat(fronts: &mut [Front], children: &[u32]) -> [usize; 3] {
    let mut stacks = vec![0; fronts.len()];
    for (index, front) in fronts.iter().enumerate().rev() {
        stacks[index] = front.parent.map_or(0, |parent| 1 - stacks[parent]);
    }
    let (mut tops, mut sizes) = ([0; 2], [0; 3]);
    for (index, stack) in stacks.into_iter().enumerate() {
        let (front, height) = (&fronts[index], fronts[index].height());
        if height > TALLEST {
            continue;
        }
        let (offset, end) = (tops[stack], tops[stack] + height * stride(height));
        (sizes[stack], sizes[2]) = (sizes[stack].max(end), sizes[2].max(WIDTH * stride(height)));
        if front.parent.is_some_and(|parent| fronts[parent].height() <= TALLEST) {
            tops[stack] = end;
        }
        let mut own_children = children[front.children.clone()].iter();
        if let Some(first) = own_children.find_map(|&child| fronts[child as usize].seat) {
            tops[1 - stack] = first.offset;
        }
        fronts[index].seat = Some(Seat { stack, offset });
    }
    sizes
}

/// A column-major front. Of a symmetric one, only the lower triangle counts.
pub(super) struct Square<'a, T> {
    pub values: &'a mut [T],
    pub height: usize,
    pub symmetric: bool,
}

impl<T: Scalar> Square<'_, T> {
    /// Adds a child's update, whose columns are `stride` apart, at the rising `places`.
    #[inline(always)]
    pub fn add(&mut self, (update, stride): (&[T], usize), places: &[u32]) {
        let own_stride = self::stride(self.height);
        for (j, &place) in places.iter().enumerate() {
            let first = if self.symmetric { j } else { 0 };
            let target = &mut self.values[place as usize * own_stride..][..own_stride];
            for (&row, &value) in places[first..].iter().zip(&update[j * stride + first..]) {
                target[row as usize] += value;
            }
        }
    }

    /// Writes the front's part of the factors, and leaves its update in the rest of the square.
    #[inline(always)]
    pub fn eliminate(
        &mut self,
        simd: impl Simd,
        mut out: Factors<T>,
        room: &mut [T],
    ) -> Result<()> {
        let k = out.pivots.len();
        for j in (0..k).step_by(WIDTH) {
            // A group is one row of four or of eight numbers.
            if T::COMPLEX {
                by_width!(k - j, eliminate_strip::<T, 8>(simd, self, j, &mut out, room))?;
            } else {
                by_width!(k - j, eliminate_strip::<T, 4>(simd, self, j, &mut out, room))?;
            }
        }
        Ok(())
    }
}

/// The pivots from j to j + C.
#[inline(always)]
fn eliminate_strip<T: Scalar, const N: usize, const C: usize>(
    simd: impl Simd,
    square: &mut Square<T>,
    j: usize,
    out: &mut Factors<T>,
    room: &mut [T],
) -> Result<()> {
    let Square { height, symmetric, .. } = *square;
    let (stride, stored) = (stride(height), entries(j, height)..entries(j + C, height));
    let (own, later) = square.values[j * stride..].split_at_mut(C * stride);
    let (corner, pivots) = factored_corner::<T, C>(&own[j..], stride, symmetric)?;
    out.pivots[j..j + C].copy_from_slice(&pivots);

    // The columns of L, group by group. `own` keeps those of `L D`.
    let (groups, top) = (stride / GROUP, (j + C) / GROUP);
    let l: &mut [[Row<T, N>; C]] = &mut in_groups::<T, N>(room).as_chunks_mut().0[..groups];
    let own_groups = in_groups::<T, N>(own);
    for group in top..groups {
        let mut done = [[T::Part::zero(); N]; C];
        for c in 0..C {
            let mut value = own_groups[c * groups + group];
            for earlier in 0..c {
                (-corner[earlier][c]).add_product(simd, &mut value, &done[earlier]);
            }
            own_groups[c * groups + group] = value;
            done[c] = flushed(pivots[c].product(&value), &[Real::NEGLIGIBLE; N]);
        }
        l[group] = done;
    }

    let mut upper = out.upper.as_deref_mut().map(|upper| &mut upper[stored.clone()]);
    for (t, column) in (j + C..height).zip(later.chunks_exact_mut(stride)) {
        // This column's entries in the rows of `D U'`, negated.
        let mut u = [T::zeroed(); C];
        for c in 0..C {
            let mut value = if symmetric { own[c * stride + t] } else { column[j + c] };
            for earlier in 0..if symmetric { 0 } else { c } {
                value += corner[c][earlier] * u[earlier];
            }
            u[c] = -without_underflow(value);
        }
        if let Some(upper) = &mut upper {
            let row = &mut upper[entries(C, C) + (t - j - C) * C..][..C];
            (0..C).for_each(|c| row[c] = (-u[c] * pivots[c]).flushed());
        }
        let first = if symmetric { t / GROUP } else { top };
        for (target, l) in in_groups::<T, N>(column)[first..].iter_mut().zip(&l[first..]) {
            T::add_combination(simd, target, &u, l);
        }
    }

    let (lower_corner, below) = out.lower[stored].split_at_mut(entries(C, C));
    for (i, row) in (j + C..).zip(below.as_chunks_mut::<C>().0) {
        let group = &room[i / GROUP * GROUP * C..][..GROUP * C];
        (0..C).for_each(|c| row[c] = group[c * GROUP + i % GROUP]);
    }
    for row in 1..C {
        for c in 0..row {
            lower_corner[in_corner(row, c)] = corner[row][c];
            if let Some(upper) = &mut upper {
                upper[in_corner(row, c)] = (corner[c][row] * pivots[c]).flushed();
            }
        }
    }
    Ok(())
}

#[inline(always)]
fn in_groups<T: Scalar, const N: usize>(values: &mut [T]) -> &mut [Row<T, N>] {
    bytemuck::cast_slice_mut::<T, T::Part>(values).as_chunks_mut().0
}

/// In single precision the matrix is equilibrated, so `D U'` has the scale of U.
#[inline(always)]
fn without_underflow<T: Scalar>(entry: T) -> T {
    if T::Part::IS_SINGLE { entry.flushed() } else { entry }
}

/// By rows, with L below the diagonal and `D U'` above it; and `D⁻¹`.
#[inline(always)]
fn factored_corner<T: Scalar, const C: usize>(
    columns: &[T],
    stride: usize,
    symmetric: bool,
) -> Result<([[T; C]; C], [T; C])> {
    let (mut corner, mut pivots) = ([[T::zeroed(); C]; C], [T::zeroed(); C]);
    for c in 0..C {
        let column = &columns[c * stride..][..C];
        (0..C).for_each(|row| corner[row][c] = column[row]);
    }
    for c in 0..C {
        pivots[c] = corner[c][c].inverse();
        if !pivots[c].size().is_finite() {
            return Err(Error::Singular);
        }
        for t in c + 1..C {
            corner[c][t] = without_underflow(if symmetric { corner[t][c] } else { corner[c][t] });
        }
        for row in c + 1..C {
            corner[row][c] = (corner[row][c] * pivots[c]).flushed();
            for t in c + 1..C {
                let change = corner[row][c] * corner[c][t];
                corner[row][t] -= change;
            }
        }
    }
    Ok((corner, pivots))
}
