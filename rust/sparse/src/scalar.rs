use crate::c64;
use crate::lanes::{NEGLIGIBLE, add_scaled, times_j};
use std::ops::{Add, AddAssign, Mul, MulAssign, Neg, Sub, SubAssign};

/// An entry of `A + σE`: real or complex.
pub(crate) trait Scalar:
    faer::traits::ComplexField<Canonical = Self>
    + bytemuck::Pod
    + Send
    + Sync
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Neg<Output = Self>
    + AddAssign
    + SubAssign
    + MulAssign
{
    /// How many `f64` it takes.
    const PARTS: usize;
    const COMPLEX: bool = Self::PARTS == 2;

    fn from_parts(re: f64, im: f64) -> Self;
    fn parts(self) -> (f64, f64);
    /// `1 / self`, without squaring it.
    fn inverse(self) -> Self;

    #[inline(always)]
    fn real(value: f64) -> Self {
        Self::from_parts(value, 0.0)
    }

    /// `a + self · e`
    #[inline(always)]
    fn shifted(self, a: f64, e: f64) -> Self {
        let (re, im) = self.parts();
        Self::from_parts(a + re * e, im * e)
    }

    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        let (re, im) = self.parts();
        Self::from_parts(re * factor, im * factor)
    }

    /// Within √2 of the modulus, and cheaper.
    #[inline(always)]
    fn size(self) -> f64 {
        let (re, im) = self.parts();
        if Self::COMPLEX { re.abs() + im.abs() } else { re.abs() }
    }

    /// An entry of a unit triangular factor, or zero if it is negligible beside the diagonal.
    #[inline(always)]
    fn flushed(self) -> Self {
        let keep = |part: f64| if part.abs() < NEGLIGIBLE { 0.0 } else { part };
        let (re, im) = self.parts();
        Self::from_parts(keep(re), keep(im))
    }

    /// `y += self · x` on a row of a block.
    #[inline(always)]
    fn add_product<const N: usize>(self, y: &mut [f64; N], x: &[f64; N]) {
        let (re, im) = self.parts();
        add_scaled(y, re, x);
        if Self::COMPLEX {
            add_scaled(y, im, &times_j(x));
        }
    }

    /// `self · x` on a row of a block.
    #[inline(always)]
    fn product<const N: usize>(self, x: &[f64; N]) -> [f64; N] {
        let (re, im) = self.parts();
        let mut y = *x;
        y.iter_mut().for_each(|value| *value *= re);
        if Self::COMPLEX {
            add_scaled(&mut y, im, &times_j(x));
        }
        y
    }
}

impl Scalar for f64 {
    const PARTS: usize = 1;

    #[inline(always)]
    fn from_parts(re: f64, _: f64) -> Self {
        re
    }

    #[inline(always)]
    fn parts(self) -> (f64, f64) {
        (self, 0.0)
    }

    #[inline(always)]
    fn inverse(self) -> Self {
        1.0 / self
    }
}

impl Scalar for c64 {
    const PARTS: usize = 2;

    #[inline(always)]
    fn from_parts(re: f64, im: f64) -> Self {
        c64::new(re, im)
    }

    #[inline(always)]
    fn parts(self) -> (f64, f64) {
        (self.re, self.im)
    }

    #[inline(always)]
    fn inverse(self) -> Self {
        let square = self.norm_sqr();
        if (1e-280..1e280).contains(&square) {
            return self.conj() * (1.0 / square);
        }
        let scale = 1.0 / self.size();
        (self * scale).inv() * scale
    }
}
