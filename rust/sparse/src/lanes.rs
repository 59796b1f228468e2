//! Rows of a block as arrays of fixed length, which the compiler keeps in vector registers.

/// The widest row that a kernel holds at once. Wider blocks are done in panels.
pub const MAX_LANES: usize = 8;

/// What a lane holds.
pub trait Real: num_traits::Float + num_traits::NumAssign + bytemuck::Pod + Send + Sync {
    /// Entries this far below the largest are dropped: their products would be subnormal, and slow.
    const NEGLIGIBLE: Self;
    const IS_SINGLE: bool = size_of::<Self>() == 4;

    /// Its bits, with the sign in the highest.
    fn bits(self) -> u64;
}

impl Real for f64 {
    const NEGLIGIBLE: Self = 1e-100;

    #[inline(always)]
    fn bits(self) -> u64 {
        self.to_bits()
    }
}

impl Real for f32 {
    const NEGLIGIBLE: Self = 1e-15;

    #[inline(always)]
    fn bits(self) -> u64 {
        u64::from(self.to_bits()) << 32
    }
}

/// The (first column, width) of each panel of a block.
pub fn panels(width: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..width).step_by(MAX_LANES).map(move |first| (first, MAX_LANES.min(width - first)))
}

/// Evaluates `$body` with the constant `$n` set to `$width`, which is one of the listed values,
/// compiled for the best vector instructions that this processor has. A name after `$n` is
/// given their [`Simd`](crate::simd::Simd).
///
/// Only code inlined into `$body` gets them, hence `#[inline(always)]` on every kernel.
#[macro_export]
macro_rules! with_lanes {
    ($width:expr, $n:ident => $body:expr) => {
        $crate::with_lanes!($width, [1 2 3 4 5 6 7 8], $n => $body)
    };
    ($width:expr, [$($value:literal)*], $n:ident, $simd:ident => $body:expr) => {
        match $width {
            $($value => {
                const $n: usize = $value;
                $crate::with_simd!($simd => $body)
            })*
            other => unreachable!("no kernel for {other} lanes"),
        }
    };
    ($width:expr, [$($value:literal)*], $n:ident => $body:expr) => {
        match $width {
            $($value => {
                const $n: usize = $value;
                $crate::lanes::vectorized(#[inline(always)] || $body)
            })*
            other => unreachable!("no kernel for {other} lanes"),
        }
    };
}

/// Runs `kernel` compiled for the best vector instructions that this processor has.
#[inline(always)]
pub fn vectorized<R>(kernel: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(kernel)
}

/// The `N` entries of `values` from `start` on.
#[inline(always)]
pub fn load<const N: usize>(values: &[f64], start: usize) -> [f64; N] {
    values[start..start + N].try_into().expect("the slice has N entries")
}

/// `lanes`, followed by zeros.
#[inline(always)]
pub(crate) fn padded<const N: usize>(lanes: [f64; N]) -> [f64; MAX_LANES] {
    std::array::from_fn(|lane| if lane < N { lanes[lane] } else { 0.0 })
}

/// Copies `count` ≤ `MAX_LANES` columns between blocks, each given as (values, width, first column).
pub fn copy_columns(
    (source, from_width, from): (&[f64], usize, usize),
    (target, to_width, to): (&mut [f64], usize, usize),
    count: usize,
) {
    if from_width == count && to_width == count {
        let len = source.len().min(target.len());
        return target[..len].copy_from_slice(&source[..len]);
    }
    with_lanes!(count, N => {
        assert!(from <= from_width && to <= to_width);
        for (source, target) in source.chunks_exact(from_width).zip(target.chunks_exact_mut(to_width)) {
            target[to..][..N].copy_from_slice(&source[from..][..N]);
        }
    });
}

/// The largest size in each lane of rows that have 1, 2, 4 or 8.
pub fn largest_in_lanes(values: &[f64], lanes: usize) -> [f64; MAX_LANES] {
    let (groups, rest) = values.as_chunks::<{ 2 * MAX_LANES }>();
    let by_group = vectorized(
        #[inline(always)]
        || {
            let mut by_group = [0.0; 2 * MAX_LANES];
            groups.iter().for_each(|group| track_largest(&mut by_group, group));
            by_group
        },
    );
    let mut largest = [0.0f64; MAX_LANES];
    for (index, value) in by_group.iter().chain(rest).enumerate() {
        let lane = index & (lanes - 1);
        largest[lane] = largest[lane].max(value.abs());
    }
    largest
}

/// `y += a x`. A processor without fused multiply-add emulates it, slowly but to the same bits.
#[inline(always)]
pub fn add_scaled<R: Real, const N: usize>(y: &mut [R; N], a: R, x: &[R; N]) {
    for lane in 0..N {
        y[lane] = a.mul_add(x[lane], y[lane]);
    }
}

/// Asks for `values[index]` to be brought into the cache. Any index is harmless.
#[inline(always)]
pub(crate) fn prefetch<T>(values: &[T], index: isize) {
    let _address = values.as_ptr().wrapping_offset(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that accesses nothing, and every x86-64 processor has it.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch(_address.cast(), _MM_HINT_T0);
    }
}

/// Prefetches the row `indices[position]` of a block, from column `first` on, if there is one.
#[inline(always)]
pub(crate) fn prefetch_row<const N: usize>(
    values: &[f64],
    (width, first): (usize, usize),
    indices: &[u32],
    position: usize,
) {
    if let Some(&row) = indices.get(position) {
        let start = (row as usize * width + first) as isize;
        prefetch(values, start);
        if N > 2 {
            prefetch(values, start + N as isize - 1);
        }
    }
}

/// `j x`, for alternating real and imaginary parts.
#[inline(always)]
pub(crate) fn times_j<R: Real, const N: usize>(x: &[R; N]) -> [R; N] {
    let mut y = [R::zero(); N];
    for pair in 0..N / 2 {
        y[2 * pair] = -x[2 * pair + 1];
        y[2 * pair + 1] = x[2 * pair];
    }
    y
}

/// `x` without the entries below `floor`. NaN stays.
#[inline(always)]
pub(crate) fn flushed<R: Real, const N: usize>(mut x: [R; N], floor: &[R; N]) -> [R; N] {
    for lane in 0..N {
        x[lane] = if x[lane].abs() < floor[lane] { R::zero() } else { x[lane] };
    }
    x
}

/// `largest = max(largest, |x|)`
#[inline(always)]
pub fn track_largest<const N: usize>(largest: &mut [f64; N], x: &[f64; N]) {
    for lane in 0..N {
        let size = x[lane].abs();
        largest[lane] = if size > largest[lane] { size } else { largest[lane] };
    }
}

/// `1 / x` to within an eighth, by negating the exponent: enough to equilibrate a row.
#[inline(always)]
pub fn rough_reciprocal(x: f64) -> f64 {
    f64::from_bits((2 * 1f64.to_bits()).saturating_sub(x.to_bits()))
}
