//! Matrices of order 1 or 2, for loops in which allocating one would cost more than using it.

use faer::MatMut;

/// Of order 1, it is `diag(x, x)`.
#[derive(Clone, Copy)]
pub(crate) struct Tiny {
    pub order: usize,
    pub entries: [[f64; 2]; 2],
}

impl Tiny {
    /// `self + x I`
    pub fn plus(self, x: f64) -> Self {
        let [[a, b], [c, d]] = self.entries;
        Self { entries: [[a + x, b], [c, d + x]], ..self }
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self { entries: self.entries.map(|row| row.map(|x| x * factor)), ..self }
    }

    pub fn times(self, other: Self) -> Self {
        let [top, bottom] = other.entries;
        let row = |[x, y]: [f64; 2]| [0, 1].map(|j| x * top[j] + y * bottom[j]);
        Self { entries: self.entries.map(row), ..self }
    }

    pub fn inverse(self) -> Self {
        // Scaled, so that the determinant neither overflows nor underflows.
        let size = self.entries.as_flattened().iter().fold(0.0, |size, x| x.abs().max(size));
        let [[a, b], [c, d]] = self.entries.map(|row| row.map(|x| x / size));
        let divisor = (a * d - b * c) * size;
        Self { entries: [[d, -b], [-c, a]].map(|row| row.map(|x| x / divisor)), ..self }
    }

    /// `x ← x (self ⊗ I)`
    pub fn multiply_columns(self, mut x: MatMut<f64>) {
        let ([[a, b], [c, d]], m) = (self.entries, x.ncols() / self.order);
        for j in 0..m {
            for i in 0..x.nrows() {
                if self.order == 1 {
                    x[(i, j)] *= a;
                } else {
                    let (first, second) = (x[(i, j)], x[(i, m + j)]);
                    (x[(i, j)], x[(i, m + j)]) = (first * a + second * c, first * b + second * d);
                }
            }
        }
    }
}
