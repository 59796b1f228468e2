//! Multiply-adds that are certain to use vector instructions.
//!
//! The compiler finds them by itself for rows that go to memory, but tends to split a sum that
//! stays in registers into single numbers.

use crate::lanes::Real;

/// A proof of what the processor can do.
pub trait Simd: Copy {
    /// `a b + c`, lane by lane.
    fn mul_add<R: Real, const N: usize>(self, a: [R; N], b: [R; N], c: [R; N]) -> [R; N];

    /// `y += a x`
    #[inline(always)]
    fn add_scaled<R: Real, const N: usize>(self, y: &mut [R; N], a: R, x: &[R; N]) {
        *y = self.mul_add([a; N], *x, *y);
    }

    /// `y + j x`, for alternating real and imaginary parts.
    #[inline(always)]
    fn plus_times_j<R: Real, const N: usize>(self, y: [R; N], x: &[R; N]) -> [R; N] {
        let (mut signs, mut swapped) = ([R::one(); N], *x);
        for pair in 0..N / 2 {
            signs[2 * pair] = -R::one();
            (swapped[2 * pair], swapped[2 * pair + 1]) = (x[2 * pair + 1], x[2 * pair]);
        }
        self.mul_add(signs, swapped, y)
    }
}

/// Leaves it to the compiler. The results have the same bits.
#[derive(Clone, Copy)]
pub struct Portable;

impl Simd for Portable {
    #[inline(always)]
    fn mul_add<R: Real, const N: usize>(self, a: [R; N], b: [R; N], mut c: [R; N]) -> [R; N] {
        for lane in 0..N {
            c[lane] = a[lane].mul_add(b[lane], c[lane]);
        }
        c
    }
}

#[cfg(target_arch = "x86_64")]
pub use pulp::x86::V3 as Avx2;

#[cfg(target_arch = "x86_64")]
impl Simd for Avx2 {
    #[inline(always)]
    fn mul_add<R: Real, const N: usize>(self, a: [R; N], b: [R; N], mut c: [R; N]) -> [R; N] {
        use bytemuck::{bytes_of, cast_slice, cast_slice_mut, pod_read_unaligned as read};
        macro_rules! in_vectors {
            ($bytes:literal, $operation:ident) => {{
                let (a, b): (&[u8], &[u8]) = (cast_slice(&a), cast_slice(&b));
                let sums: &mut [u8] = cast_slice_mut(&mut c);
                for vector in 0..const { size_of::<[R; N]>() / $bytes } {
                    let at = vector * $bytes..(vector + 1) * $bytes;
                    let (a, b, sum) = (&a[at.clone()], &b[at.clone()], &mut sums[at]);
                    let new = self.$operation(read(a), read(b), read(sum));
                    sum.copy_from_slice(bytes_of(&new));
                }
                c
            }};
        }
        if const { !R::IS_SINGLE && N.is_multiple_of(4) } {
            in_vectors!(32, mul_add_f64x4)
        } else if const { !R::IS_SINGLE && N.is_multiple_of(2) } {
            in_vectors!(16, mul_add_f64x2)
        } else if const { R::IS_SINGLE && N.is_multiple_of(8) } {
            in_vectors!(32, mul_add_f32x8)
        } else if const { R::IS_SINGLE && N.is_multiple_of(4) } {
            in_vectors!(16, mul_add_f32x4)
        } else {
            Portable.mul_add(a, b, c)
        }
    }
}

/// Evaluates `$body` with the best [`Simd`] of this processor, and compiled for it.
#[cfg(target_arch = "x86_64")]
#[macro_export]
macro_rules! with_simd {
    ($simd:ident => $body:expr) => {
        match $crate::simd::Avx2::try_new() {
            Some($simd) => $crate::simd::with_avx2(
                $simd,
                #[inline(always)]
                || $body,
            ),
            None => {
                let $simd = $crate::simd::Portable;
                $crate::simd::apart(
                    #[inline(always)]
                    || $body,
                )
            }
        }
    };
}

#[cfg(not(target_arch = "x86_64"))]
#[macro_export]
macro_rules! with_simd {
    ($simd:ident => $body:expr) => {{
        let $simd = $crate::simd::Portable;
        $crate::simd::apart(|| $body)
    }};
}

/// The bound makes the closure `FnOnce` alone. Any other is called through a shim, which is not
/// always inlined: its body then lacks AVX2, and each multiply-add becomes a call.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn with_avx2<R>(simd: Avx2, kernel: impl FnOnce() -> R) -> R {
    simd.vectorize(kernel)
}

/// Keeps a kernel out of its caller.
#[inline(never)]
pub fn apart<R>(kernel: impl FnOnce() -> R) -> R {
    kernel()
}
