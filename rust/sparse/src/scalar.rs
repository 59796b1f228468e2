use crate::lanes::{Real, add_scaled, times_j};
use crate::simd::Simd;
use num_complex::{Complex, Complex32 as c32, Complex64 as c64};
use num_traits::{Float, One, Zero};
use std::ops::{Add, AddAssign, Mul, MulAssign, Neg, Sub, SubAssign};

/// One row of a block whose entries are T: N real numbers.
pub(crate) type Row<T, const N: usize> = [<T as Scalar>::Part; N];

/// An entry of a factor: real or complex, in single or double precision.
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
    type Part: Real;
    const PARTS: usize = size_of::<Self>() / size_of::<Self::Part>();
    const COMPLEX: bool = Self::PARTS == 2;

    fn from_parts(re: Self::Part, im: Self::Part) -> Self;
    fn parts(self) -> (Self::Part, Self::Part);
    /// `1 / self`, without squaring it.
    fn inverse(self) -> Self;

    #[inline(always)]
    fn unit() -> Self {
        Self::from_parts(One::one(), Zero::zero())
    }

    /// Within √2 of the modulus, and cheaper.
    #[inline(always)]
    fn size(self) -> Self::Part {
        let (re, im) = self.parts();
        if Self::COMPLEX { re.abs() + im.abs() } else { re.abs() }
    }

    /// An entry of a unit triangular factor, or zero if it is negligible beside the diagonal.
    #[inline(always)]
    fn flushed(self) -> Self {
        let keep =
            |part: Self::Part| if part.abs() < Real::NEGLIGIBLE { Zero::zero() } else { part };
        let (re, im) = self.parts();
        Self::from_parts(keep(re), keep(im))
    }

    /// `y += self · x` on a row of a block.
    #[inline(always)]
    fn add_product<const N: usize>(self, simd: impl Simd, y: &mut Row<Self, N>, x: &Row<Self, N>) {
        let (re, im) = self.parts();
        simd.add_scaled(y, re, x);
        if Self::COMPLEX {
            simd.add_scaled(y, im, &simd.plus_times_j([Zero::zero(); N], x));
        }
    }

    /// `y += Σ weights[c] · x[c]` on rows of a block.
    #[inline(always)]
    fn add_combination<const N: usize, const C: usize>(
        simd: impl Simd,
        y: &mut Row<Self, N>,
        weights: &[Self; C],
        x: &[Row<Self, N>; C],
    ) {
        let (mut sum, mut by_im) = (*y, [Zero::zero(); N]);
        for c in 0..C {
            let (re, im) = weights[c].parts();
            simd.add_scaled(&mut sum, re, &x[c]);
            if Self::COMPLEX {
                simd.add_scaled(&mut by_im, im, &x[c]);
            }
        }
        if Self::COMPLEX {
            sum = simd.plus_times_j(sum, &by_im);
        }
        *y = sum;
    }

    /// `self · x` on a row of a block.
    #[inline(always)]
    fn product<const N: usize>(self, x: &Row<Self, N>) -> Row<Self, N> {
        let (re, im) = self.parts();
        let mut y = *x;
        y.iter_mut().for_each(|value| *value *= re);
        if Self::COMPLEX {
            add_scaled(&mut y, im, &times_j(x));
        }
        y
    }
}

/// A shift σ, or an entry of `A + σE`.
pub(crate) trait Double: Scalar<Part = f64> {
    type Single: Scalar<Part = f32>;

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

    #[inline(always)]
    fn rounded(self) -> Self::Single {
        let (re, im) = self.parts();
        Scalar::from_parts(re as f32, im as f32)
    }
}

/// `None` if any is not finite.
#[inline(always)]
pub(crate) fn smallest_size<T: Double>(values: &[T]) -> Option<f64> {
    // The bits of sizes are ordered as the sizes are, with NaN last, and integers vectorise.
    let bits = values.iter().map(|value| value.size().abs().to_bits() as i64);
    let [least, most] = bits.fold([i64::MAX, 0], |[least, most], x| [least.min(x), most.max(x)]);
    let [least, most] = [least, most].map(|bits| f64::from_bits(bits as u64));
    most.is_finite().then_some(least.min(f64::MAX))
}

impl Double for f64 {
    type Single = f32;
}

impl Double for c64 {
    type Single = c32;
}

macro_rules! scalars {
    ($real:ty, squares in $safe:expr) => {
        impl Scalar for $real {
            type Part = $real;

            #[inline(always)]
            fn from_parts(re: $real, _: $real) -> Self {
                re
            }

            #[inline(always)]
            fn parts(self) -> ($real, $real) {
                (self, 0.0)
            }

            #[inline(always)]
            fn inverse(self) -> Self {
                1.0 / self
            }
        }

        impl Scalar for Complex<$real> {
            type Part = $real;

            #[inline(always)]
            fn from_parts(re: $real, im: $real) -> Self {
                Self::new(re, im)
            }

            #[inline(always)]
            fn parts(self) -> ($real, $real) {
                (self.re, self.im)
            }

            #[inline(always)]
            fn inverse(self) -> Self {
                let square = self.norm_sqr();
                if $safe.contains(&square) {
                    return self.conj() * (1.0 / square);
                }
                let scale = 1.0 / self.size();
                (self * scale).inv() * scale
            }
        }
    };
}

scalars!(f64, squares in 1e-280..1e280);
scalars!(f32, squares in 1e-30..1e30);
