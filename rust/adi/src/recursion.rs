//! One symmetric equation, carried along a basis in square-root form.
//!
//! The solution is `V Z⁻¹ V'` with `S' Z + Z S = N' J N`, where `N = [L + F H; K H]`,
//! `Q = K' sign(Q) K` and `J = diag(I, sign(Q))`. The weight R is taken to be part of B. Only the
//! Cholesky factor `Z = U' U` is formed, with `S̃ = U S U⁻¹` and `Ñ = N U⁻¹`.

use crate::Shift;
use crate::tiny::Tiny;
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::reborrow::*;
use faer::{Accum, Mat, MatMut, MatRef, Par, Scale, Side};

/// Z has stopped being positive definite: the equation has no solution of the kind wanted.
#[derive(Debug, PartialEq, Eq)]
pub struct Indefinite;

/// A narrow step with the columns `v X`, as an equation with `R = M M'` sees it.
pub struct Narrow {
    /// X
    pub change: Mat<f64>,
    /// `M⁻¹ T X`, which takes the place of I in the new columns of L.
    pub right: Mat<f64>,
    /// `M' T X⁻'`, which does so in the new rows of S.
    pub left: Mat<f64>,
}

/// What one shift added.
struct Stage {
    shift: Shift,
    first: usize,
    /// Its diagonal block of `S̃`. Above that block, `S̃ = Ñ' J Ñ`.
    s: Mat<f64>,
    /// Its columns of `Ñ`.
    n: Mat<f64>,
    /// Its columns of U, down to the diagonal block.
    u: Mat<f64>,
    /// X, if the step was narrow.
    change: Option<Mat<f64>>,
}

pub struct Recursion {
    /// `[F; K]`
    from_output: Mat<f64>,
    /// The diagonal of J.
    signs: Vec<f64>,
    stages: Vec<Stage>,
    /// `U L'`, which gives `U S₁₂ = U L' l`.
    u_l: Mat<f64>,
}

impl Recursion {
    /// `None` unless F has a row for each input and `[F; K]` one for each sign.
    pub fn new(inputs: usize, from_output: Mat<f64>, signs: Vec<f64>) -> Option<Self> {
        let fits = (1..=signs.len()).contains(&inputs) && from_output.nrows() == signs.len();
        fits.then_some(Self { from_output, signs, stages: Vec::new(), u_l: Mat::zeros(0, inputs) })
    }

    pub fn inputs(&self) -> usize {
        self.u_l.ncols()
    }

    /// How many shifts it has taken in.
    pub fn shifts(&self) -> usize {
        self.stages.len()
    }

    /// The shape of the new columns h of `H = C V` that `shift` brings.
    pub fn output_shape(&self, shift: Shift, narrow: Option<&Narrow>) -> (usize, usize) {
        let columns = narrow.map_or(self.inputs(), |narrow| narrow.right.ncols());
        (self.from_output.ncols(), columns * shift.steps())
    }

    /// Takes in one shift of the basis. After an error the recursion is as it was.
    pub fn absorb(
        &mut self,
        shift: Shift,
        h: MatRef<f64>,
        narrow: Option<Narrow>,
    ) -> Result<(), Indefinite> {
        let (k, m) = self.u_l.shape();
        let all = Mat::identity(m, m);
        let directions = narrow.as_ref().map_or([&all; 2], |narrow| [&narrow.right, &narrow.left]);
        let [l, for_later] = directions.map(|x| shift.input_columns(x.as_ref()));
        let width = l.ncols();

        // S̃' u + u s = Ñ' J n − U S₁₂ by substitution, which leaves r = n − Ñ u.
        let mut r = &self.from_output * h;
        let mut inputs = r.subrows_mut(0, m);
        inputs += &l;
        let mut u = Mat::zeros(k + width, width);
        matmul(u.subrows_mut(0, k), Accum::Replace, &self.u_l, &l, -1.0, Par::Seq);
        let (s, mut signed, mut scratch) = (shift.block(), r.clone(), Mat::zeros(2 * m, width));
        for stage in &self.stages {
            for (j, i) in (0..width).flat_map(|j| (0..r.nrows()).map(move |i| (j, i))) {
                signed[(i, j)] = self.signs[i] * r[(i, j)];
            }
            let mut part = u.subrows_mut(stage.first, stage.n.ncols());
            matmul(part.rb_mut(), Accum::Add, stage.n.transpose(), &signed, 1.0, Par::Seq);
            stage.solve_sylvester(s, part.rb_mut(), scratch.as_mut());
            matmul(&mut r, Accum::Add, &stage.n, part.rb(), -1.0, Par::Seq);
        }

        let [s, n, corner] = self.close(shift, r)?;
        u.subrows_mut(k, width).copy_from(corner);
        self.u_l.resize_with(k + width, m, |_, _| 0.0);
        self.u_l += &u * for_later.transpose();
        self.stages.push(Stage {
            shift,
            first: k,
            s,
            n,
            u,
            change: narrow.map(|narrow| narrow.change),
        });
        Ok(())
    }

    /// `J x`, for x that may stack several blocks of J's height.
    fn signed(&self, x: MatRef<f64>) -> Mat<f64> {
        Mat::from_fn(x.nrows(), x.ncols(), |i, j| self.signs[i % self.signs.len()] * x[(i, j)])
    }

    /// Solves `s' z + z s = r' J r` for `z = u₂' u₂`, and returns `(u₂ s u₂⁻¹, r u₂⁻¹, u₂)`.
    ///
    /// With t the trace of s and `|α|²` its determinant, `z = Y' J Y / 2t`, where Y is r for a real
    /// shift and `[r; r (s − t) / |α|]` for a pair. Factoring Y, not z, keeps the condition unsquared.
    fn close(&self, shift: Shift, r: Mat<f64>) -> Result<[Mat<f64>; 3], Indefinite> {
        let ((height, width), t, modulus) = (r.shape(), shift.trace(), shift.value().norm());
        let mut y = r;
        if shift.is_pair() {
            let mut turned = y.clone();
            shift.block().plus(-t).scaled(1.0 / modulus).multiply_columns(turned.as_mut());
            y.resize_with(2 * height, width, |i, j| turned[(i - height, j)]);
        }
        let (mut q, mut corner) = orthonormalize(y).ok_or(Indefinite)?;
        if self.signs.contains(&-1.0) {
            let gram = q.transpose() * self.signed(q.as_ref());
            let cholesky = gram.llt(Side::Lower).map_err(|_| Indefinite)?;
            cholesky.L().solve_lower_triangular_in_place(q.transpose_mut());
            corner = cholesky.L().transpose() * corner;
        }
        let s = if shift.is_pair() {
            // Y s = T Y with T = [[t, |α|], [−|α|, 0]] ⊗ I, and q = Y u₂⁻¹ is J-orthonormal.
            let (top, bottom) = q.split_at_row(height);
            let cross = top.transpose() * self.signed(bottom);
            Scale(t) * (top.transpose() * self.signed(top))
                + Scale(modulus) * (&cross - cross.transpose())
        } else {
            Scale(t) * Mat::<f64>::identity(width, width)
        };
        let gain = shift.gain();
        Ok([s, Scale(gain) * q.subrows(0, height), Scale(1.0 / gain) * corner])
    }

    /// Takes coordinates from its own columns to those of V, given M.
    pub fn in_basis(&self, root: MatRef<f64>, x: MatRef<f64>) -> Mat<f64> {
        let changes = || {
            self.stages.iter().flat_map(|stage| {
                std::iter::repeat_n(
                    stage.change.as_ref().map_or(root, Mat::as_ref),
                    stage.shift.steps(),
                )
            })
        };
        let mut out = Mat::zeros(changes().map(|change| change.nrows()).sum(), x.ncols());
        let (mut from, mut to) = (0, 0);
        for change in changes() {
            let (rows, columns) = change.shape();
            let (target, block) = (out.subrows_mut(to, rows), x.subrows(from, columns));
            matmul(target, Accum::Replace, change, block, 1.0, Par::Seq);
            (from, to) = (from + columns, to + rows);
        }
        out
    }

    /// U
    pub fn cholesky_factor(&self) -> Mat<f64> {
        let mut u = Mat::zeros(self.u_l.nrows(), self.u_l.nrows());
        for stage in &self.stages {
            u.submatrix_mut(0, stage.first, stage.u.nrows(), stage.u.ncols()).copy_from(&stage.u);
        }
        u
    }

    /// `(S̃, Ñ)`
    pub fn balanced(&self) -> (Mat<f64>, Mat<f64>) {
        let k = self.u_l.nrows();
        let (mut s, mut n) = (Mat::zeros(k, k), Mat::zeros(self.signs.len(), k));
        for Stage { first, s: corner, n: columns, .. } in &self.stages {
            let (first, width) = (*first, columns.ncols());
            let above = n.subcols(0, first).transpose() * self.signed(columns.as_ref());
            s.submatrix_mut(0, first, first, width).copy_from(above);
            s.submatrix_mut(first, first, width, width).copy_from(corner);
            n.subcols_mut(first, width).copy_from(columns);
        }
        (s, n)
    }

    /// `B̂ = U⁻¹ Ñ₁'`, with `Ñ₁` the first m rows of `Ñ`. The residual factor is `B − E V B̂`.
    pub fn reduced_input(&self) -> Mat<f64> {
        self.back_substitute(self.rows_of_n(0, self.u_l.ncols()))
    }

    /// `Z⁻¹ H' K' y = U⁻¹ Ñ₂' y`, with `Ñ₂` the other rows.
    pub fn reduced_feedback(&self, y: MatRef<f64>) -> Mat<f64> {
        let inputs = self.u_l.ncols();
        self.back_substitute(self.rows_of_n(inputs, self.signs.len() - inputs) * y)
    }

    /// The last columns of `U⁻¹`, times x.
    pub fn latest_coordinates(&self, x: MatRef<f64>) -> Mat<f64> {
        let mut padded = Mat::zeros(self.u_l.nrows(), x.ncols());
        padded.subrows_mut(self.u_l.nrows() - x.nrows(), x.nrows()).copy_from(x);
        self.back_substitute(padded)
    }

    /// Some rows of `Ñ`, transposed.
    fn rows_of_n(&self, first: usize, count: usize) -> Mat<f64> {
        let mut x = Mat::zeros(self.u_l.nrows(), count);
        for stage in &self.stages {
            let rows = stage.n.subrows(first, count);
            x.subrows_mut(stage.first, stage.n.ncols()).copy_from(rows.transpose());
        }
        x
    }

    /// `U⁻¹ x`
    fn back_substitute(&self, mut x: Mat<f64>) -> Mat<f64> {
        for stage in self.stages.iter().rev() {
            let width = stage.n.ncols();
            let (above, rest) = x.split_at_row_mut(stage.first);
            let mut own = rest.subrows_mut(0, width);
            solve_upper_triangular_in_place(
                stage.u.subrows(stage.first, width),
                own.as_mut(),
                Par::Seq,
            );
            let column = stage.u.subrows(0, stage.first);
            matmul(above, Accum::Add, column, own.as_ref(), -1.0, Par::Seq);
        }
        x
    }
}

impl Stage {
    /// Turns c into the solution of `a x + x s = c`, with a the transpose of this stage's block.
    ///
    /// For a pair, `a² = t a − |α|²`, so that `x (s² + t s + |α|²) = t c − a c + c s`.
    fn solve_sylvester(&self, s: Tiny, mut c: MatMut<f64>, scratch: MatMut<f64>) {
        let mut scratch = scratch.subrows_mut(0, c.nrows());
        let s_plus_t = s.plus(self.shift.trace());
        if self.shift.is_pair() {
            matmul(scratch.rb_mut(), Accum::Replace, self.s.transpose(), c.rb(), 1.0, Par::Seq);
            s_plus_t.multiply_columns(c.rb_mut());
            c -= scratch.rb();
            s.times(s_plus_t).plus(self.shift.value().norm_sqr()).inverse().multiply_columns(c);
        } else {
            s_plus_t.inverse().multiply_columns(c);
        }
    }
}

/// `y = q r` by Gram-Schmidt, twice; faer's QR drops very small columns. `None` if y is singular.
fn orthonormalize(mut q: Mat<f64>) -> Option<(Mat<f64>, Mat<f64>)> {
    let mut r = Mat::<f64>::zeros(q.ncols(), q.ncols());
    for j in 0..q.ncols() {
        let (done, rest) = q.split_at_col_mut(j);
        let mut column = rest.col_mut(0);
        for _ in 0..2 {
            let weights = done.as_ref().transpose() * column.as_ref();
            column -= done.as_ref() * &weights;
            (0..j).for_each(|i| r[(i, j)] += weights[i]);
        }
        r[(j, j)] = column.norm_l2();
        if !r[(j, j)].is_normal() {
            return None;
        }
        column *= Scale(1.0 / r[(j, j)]);
    }
    Some((q, r))
}
