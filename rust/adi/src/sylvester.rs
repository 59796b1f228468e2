//! The Sylvester equation on two bases: `X = V (Y ⊗ I) W'`, with `S_w' Y⁻¹ + Y⁻¹ S_v = L_w' L_v`.
//!
//! `Y⁻¹` can be very ill-conditioned, so it is never formed. The factored ADI iteration runs
//! instead on the small models `(−S', L')`, whose iterates are the coordinates of the large ones.

use crate::Shift;
use faer::{Col, Mat};
use uadi_sparse::{Error, Result, c64};

/// The result for one input; for m inputs, each is this `⊗ I`.
pub struct Coordinates {
    /// Y, if it was asked for.
    pub core: Option<Mat<f64>>,
    /// `Y L_w'` and `Y' L_v'`: the residual is `(B₁ − E₁ V ·) (C₂' − E₂' W ·)'`.
    pub inputs: [Col<f64>; 2],
}

/// The factored iteration on one small model.
struct SmallModel<'a> {
    shifts: &'a [Shift],
    /// `L'`
    input: Vec<f64>,
    residual: Vec<c64>,
    /// The shift of each step.
    values: Vec<c64>,
}

impl<'a> SmallModel<'a> {
    /// `sign` says which member of a pair comes first.
    fn new(shifts: &'a [Shift], sign: f64) -> Self {
        let (mut input, mut values) = (Vec::new(), Vec::new());
        for shift in shifts {
            let first = c64::new(shift.value().re, sign * shift.value().im);
            input.extend_from_slice(&[-shift.gain(), 0.0][..shift.steps()]);
            values.extend_from_slice(&[first, first.conj()][..shift.steps()]);
        }
        let residual = input.iter().map(|&entry| entry.into()).collect();
        Self { shifts, input, residual, values }
    }

    /// `t = (α − S')⁻¹ r`, then `r ← r − (α + β) t`. t ends with the block that holds `step`.
    fn advance(&mut self, step: usize, sum: c64) -> Vec<c64> {
        let (alpha, r) = (self.values[step], &mut self.residual);
        let (mut t, mut l_t) = (Vec::new(), c64::default());
        for shift in self.shifts {
            let i = t.len();
            if i > step {
                break;
            }
            let (rhs, value) = (r[i] + self.input[i] * l_t, shift.value());
            if shift.is_pair() {
                let (modulus, determinant) =
                    (value.norm(), (alpha + value) * (alpha + value.conj()));
                t.push((alpha * rhs + modulus * r[i + 1]).fdiv(determinant));
                t.push(((alpha - shift.trace()) * r[i + 1] - modulus * rhs).fdiv(determinant));
            } else {
                t.push(rhs / (alpha + value));
            }
            l_t += self.input[i] * t[i];
        }
        r.iter_mut().zip(&t).for_each(|(r, t)| *r -= sum * t);
        t
    }

    fn reduced_input(&self) -> Col<f64> {
        Col::from_fn(self.input.len(), |i| self.input[i] - self.residual[i].re)
    }
}

/// Both lists must have the same number of steps. Without `with_core` this takes O(k²), not O(k³).
pub fn coordinates(alpha: &[Shift], beta: &[Shift], with_core: bool) -> Result<Coordinates> {
    // With α = β, this order pairs each shift with its conjugate, and nothing grows.
    let (mut right, mut left) = (SmallModel::new(alpha, 1.0), SmallModel::new(beta, -1.0));
    let k = right.values.len();
    if left.values.len() != k {
        return Err(Error::Input("α and β must have the same number of steps".into()));
    }
    let mut core = with_core.then(|| Mat::zeros(k, k));
    for step in 0..k {
        let sum = right.values[step] + left.values[step];
        let (v, w) = (right.advance(step, sum), left.advance(step, sum));
        // Y −= (α + β) v w'. The imaginary parts cancel over the whole run.
        if let Some(core) = &mut core {
            for (j, weight) in w.iter().map(|w| sum * w).enumerate() {
                core.col_as_slice_mut(j)
                    .iter_mut()
                    .zip(&v)
                    .for_each(|(y, v)| *y -= (weight * v).re);
            }
        }
    }
    Ok(Coordinates { core, inputs: [right.reduced_input(), left.reduced_input()] })
}
