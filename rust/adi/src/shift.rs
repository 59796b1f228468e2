//! What one shift adds to S and L, in real form.

use crate::tiny::Tiny;
use faer::{Mat, MatRef};
use uadi_sparse::{Error, Result, c64};

/// A real shift `a`, or the conjugate pair `a ± jb`, in the open left half plane.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Shift(c64);

impl Shift {
    pub fn new(value: c64) -> Result<Self> {
        if value.is_finite() && value.re < 0.0 {
            Ok(Self(c64::new(value.re, value.im.abs())))
        } else {
            Err(Error::Input(format!("the shift {value} is not in the open left half plane")))
        }
    }

    /// The member of a pair that has b > 0.
    pub fn value(self) -> c64 {
        self.0
    }

    pub fn is_pair(self) -> bool {
        self.0.im != 0.0
    }

    pub fn steps(self) -> usize {
        if self.is_pair() { 2 } else { 1 }
    }

    /// The trace of [`Self::diagonal`].
    pub(crate) fn trace(self) -> f64 {
        -self.0.re * self.steps() as f64
    }

    /// g in the new columns of L, which are `[−g] ⊗ I` or `[−g, 0] ⊗ I`: `√(−2a)` or `2√(−a)`.
    pub(crate) fn gain(self) -> f64 {
        (2.0 * self.trace()).sqrt()
    }

    /// The new diagonal block of S is this `⊗ I`: `[−a]` or `[[−2a, −|α|], [|α|, 0]]`.
    pub(crate) fn block(self) -> Tiny {
        let (t, modulus) = (self.trace(), self.0.norm());
        let entries =
            if self.is_pair() { [[t, -modulus], [modulus, 0.0]] } else { [[t, 0.0], [0.0, t]] };
        Tiny { order: self.steps(), entries }
    }

    /// [`Self::block`] as an ordinary matrix.
    pub(crate) fn diagonal(self) -> Mat<f64> {
        let entries = self.block().entries;
        Mat::from_fn(self.steps(), self.steps(), |i, j| entries[i][j])
    }

    /// The new columns of L, for a step along these directions.
    pub(crate) fn input_columns(self, directions: MatRef<f64>) -> Mat<f64> {
        let (m, r) = directions.shape();
        let entry = |i, j| if j < r { -self.gain() * directions[(i, j)] } else { 0.0 };
        Mat::from_fn(m, r * self.steps(), entry)
    }
}

/// (S, L) for one input; for m inputs they are these `⊗ I`. Above its diagonal blocks, S is `L' L`.
pub fn generator(shifts: &[Shift]) -> (Mat<f64>, Mat<f64>) {
    let k = shifts.iter().map(|shift| shift.steps()).sum();
    let (mut s, mut l) = (Mat::zeros(k, k), Mat::zeros(1, k));
    let mut first = 0;
    for shift in shifts {
        l[(0, first)] = -shift.gain();
        (0..first).for_each(|row| s[(row, first)] = l[(0, row)] * l[(0, first)]);
        s.submatrix_mut(first, first, shift.steps(), shift.steps()).copy_from(shift.diagonal());
        first += shift.steps();
    }
    (s, l)
}
