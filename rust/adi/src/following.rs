//! All weighted equations of one side taking in new shifts, with one product for their estimates.

use crate::{Basis, Recursion};
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, Par, Scale};
use uadi_sparse::{Error, Result};

/// One equation, with the weight `R = M M'`.
pub struct Follower<'a> {
    pub recursion: &'a mut Recursion,
    /// M
    pub root: Mat<f64>,
    /// The columns of `C V (I ⊗ M)` for the shifts that it is to take in.
    pub outputs: Mat<f64>,
    /// `‖B M‖`
    pub scale: f64,
}

/// How far one equation came, with W its residual factor `(B − E V B̂) M`.
#[derive(Default)]
pub struct Progress {
    /// `(Θ W)' (Θ W) / scale²` after each shift. There are fewer if the equation has no solution.
    pub grams: Vec<Mat<f64>>,
    /// `Θ W` after the last of them.
    pub sketch: Option<Mat<f64>>,
}

impl Follower<'_> {
    /// `B̂ M` after each shift that it takes in.
    fn absorb(&mut self, basis: &Basis) -> Result<Vec<Mat<f64>>> {
        let misfit = || Error::Input("the outputs do not fit the weights and the basis".into());
        let ((m, r), mut first, mut inputs) = (self.root.shape(), 0, Vec::new());
        if (m, r) != (basis.inputs(), self.recursion.inputs()) {
            return Err(misfit());
        }
        while first < self.outputs.ncols() {
            let &shift = basis.shifts().get(self.recursion.shifts()).ok_or_else(misfit)?;
            let (rows, width) = self.recursion.output_shape(shift);
            if rows != self.outputs.nrows() || first + width > self.outputs.ncols() {
                return Err(misfit());
            }
            if self.recursion.absorb(shift, self.outputs.subcols(first, width)).is_err() {
                break;
            }
            let own = self.recursion.reduced_input();
            let mut input = Mat::zeros(own.nrows() / r * m, r);
            for step in 0..own.nrows() / r {
                let (target, block) = (input.subrows_mut(step * m, m), own.subrows(step * r, r));
                matmul(target, Accum::Replace, &self.root, block, 1.0, Par::Seq);
            }
            inputs.push(input);
            first += width;
        }
        Ok(inputs)
    }
}

/// Moves each follower on along `basis`.
pub fn follow(basis: &Basis, mut followers: Vec<Follower>) -> Result<Vec<Progress>> {
    let inputs = followers.iter_mut().map(|x| x.absorb(basis)).collect::<Result<Vec<_>>>()?;
    let all = || inputs.iter().flatten();
    let height = all().map(Mat::nrows).max().unwrap_or(0);
    let (mut joined, mut first) = (Mat::zeros(height, all().map(Mat::ncols).sum::<usize>()), 0);
    for input in all() {
        joined.submatrix_mut(0, first, input.nrows(), input.ncols()).copy_from(input);
        first += input.ncols();
    }
    let reached = basis.sketch(true).subcols(0, height) * joined;

    let (b, mut first) = (basis.residual_sketch(0).expect("it is there from the start"), 0);
    let progress = followers.iter().zip(&inputs).map(|(follower, inputs)| {
        let (constant, mut progress) = (&b * &follower.root, Progress::default());
        for input in inputs {
            let sketch = &constant - reached.subcols(first, input.ncols());
            let relative = &sketch * Scale(1.0 / follower.scale);
            progress.grams.push(relative.transpose() * &relative);
            (progress.sketch, first) = (Some(sketch), first + input.ncols());
        }
        progress
    });
    Ok(progress.collect())
}
