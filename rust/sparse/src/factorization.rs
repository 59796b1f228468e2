//! Analysis once, a factorization for each shift, and solves that check themselves.

use crate::backward_error;
use crate::lanes::panels;
use crate::multifrontal::{Multifrontal, Scratch};
use crate::panel::Panel;
use crate::pivoted::Pivoted;
use crate::scalar::Scalar;
use crate::simplicial::Simplicial;
use crate::sweep::{Factors, Sweep, Triangular};
use crate::{Block, Error, Pencil, Result, Rows, Workspace, c64, memory, ordering};
use std::sync::{Arc, Mutex, OnceLock};

/// A backward error above this is refined.
const REFINE_ABOVE: f64 = 4e-15;
/// One that stays above this sends the solve to the pivoted LU.
const PIVOT_ABOVE: f64 = 5e-14;
/// One that stays above this even then means that the matrix is singular.
const HOPELESS_ABOVE: f64 = 1e-8;
const MAX_REFINEMENTS: usize = 6;
/// Dense fronts pay once the columns of L are this long, on average over its entries.
const FRONTS_PAY: f64 = 12.0;

/// How a matrix was factored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Simplicial,
    Multifrontal,
    Pivoted,
}

enum Layout {
    Simplicial(Simplicial),
    Multifrontal(Multifrontal),
}

/// What all factorizations of a pencil share: the ordering, the pattern of the factors, and the
/// memory that earlier ones gave back.
pub struct Analysis {
    pencil: Arc<Pencil>,
    layout: Layout,
    operations: f64,
    spare: Mutex<Spare>,
}

#[derive(Default)]
struct Spare {
    factors: Vec<f64>,
    fronts: Scratch,
}

impl Analysis {
    pub fn new(pencil: Arc<Pencil>) -> Result<Self> {
        let pattern = &pencil.pattern;
        let banded = ordering::is_narrow_band(pattern);
        let words = if banded { 4 } else { 16 } * (pencil.n() + pencil.entries());
        memory::require(4 * words, "the analysis of A + shift·E")?;
        let simplicial = |order| {
            let columns = Simplicial::new(pattern, order);
            (columns.operations(), Layout::Simplicial(columns))
        };
        let (operations, layout) = if banded {
            simplicial(None)
        } else {
            let tree = ordering::fill_reducing(pattern)?;
            // Refuse before laying out a factor that could never be stored.
            memory::require(8 * tree.fill() as usize, "the factorization")?;
            if tree.operations() < FRONTS_PAY * tree.fill() {
                simplicial(Some(tree.order))
            } else {
                (tree.operations(), Layout::Multifrontal(Multifrontal::new(pattern, &tree)))
            }
        };
        Ok(Self { pencil, layout, operations, spare: Mutex::default() })
    }

    pub fn pencil(&self) -> &Arc<Pencil> {
        &self.pencil
    }

    /// 1 for a symmetric pencil, which needs no U, and 2 otherwise.
    fn triangles(&self) -> usize {
        if self.pencil.is_symmetric() { 1 } else { 2 }
    }

    /// The entries stored for L.
    pub fn factor_entries(&self) -> usize {
        match &self.layout {
            Layout::Simplicial(layout) => layout.stored_entries(),
            Layout::Multifrontal(layout) => layout.stored_entries(),
        }
    }

    /// The bytes that a factorization with a real shift holds. A complex one holds twice as many.
    pub fn factor_bytes(&self) -> usize {
        8 * (self.pencil.n() + self.triangles() * self.factor_entries())
    }

    /// Floating-point operations of a factorization with a real shift.
    pub fn operations(&self) -> f64 {
        self.operations * self.triangles() as f64
    }

    /// Frees the memory kept for the next factorization.
    pub fn release(&self) {
        if let Ok(mut spare) = self.spare.try_lock() {
            *spare = Spare::default();
        }
    }

    /// Factors `A + shift·E`.
    pub fn factor(self: &Arc<Self>, shift: c64) -> Result<Factorization> {
        if !shift.is_finite() {
            return Err(Error::Input(format!("the shift must be finite, not {shift}")));
        }
        Ok(Factorization(if shift.im == 0.0 {
            Typed::Real(Numeric::new(self.clone(), shift.re)?)
        } else {
            Typed::Complex(Numeric::new(self.clone(), shift)?)
        }))
    }

    /// `L D U'` into `spare.factors`.
    fn eliminate<T: Scalar>(&self, shift: T, spare: &mut Spare) -> Result<()> {
        let len = self.factor_bytes() / 8 * T::PARTS;
        if spare.factors.len() != len {
            spare.factors = Vec::new();
            spare.factors = memory::zeros(len, "the factorization")?;
        }
        let values: &mut [T] = bytemuck::cast_slice_mut(&mut spare.factors);
        let (pivots, triangles) = values.split_at_mut(self.pencil.n());
        let (lower, upper) = triangles.split_at_mut(self.factor_entries());
        let out = Factors { pivots, lower, upper: (self.triangles() == 2).then_some(upper) };
        match &self.layout {
            Layout::Simplicial(layout) => layout.factor(&self.pencil, shift, out),
            Layout::Multifrontal(layout) => {
                layout.factor(&self.pencil, shift, out, &mut spare.fronts)
            }
        }
    }
}

/// `A + σE`, factored.
pub struct Factorization(Typed);

enum Typed {
    Real(Numeric<f64>),
    Complex(Numeric<c64>),
}

impl Factorization {
    pub fn is_complex(&self) -> bool {
        matches!(self.0, Typed::Complex(_))
    }

    /// The method that the next solve will use.
    pub fn method(&self) -> Method {
        match &self.0 {
            Typed::Real(numeric) => numeric.method(),
            Typed::Complex(numeric) => numeric.method(),
        }
    }

    /// `M⁻¹ b`, or `M⁻' b` without conjugation. The result is complex if M or b is.
    pub fn solve(
        &self,
        b: Rows,
        b_is_complex: bool,
        transposed: bool,
        workspace: &mut Workspace,
    ) -> Result<Block> {
        match &self.0 {
            Typed::Real(numeric) => numeric.solve(b, false, transposed, workspace),
            Typed::Complex(numeric) => numeric.solve(b, !b_is_complex, transposed, workspace),
        }
    }
}

struct Numeric<T: Scalar> {
    analysis: Arc<Analysis>,
    shift: T,
    /// `D⁻¹`, L and U; empty after a zero pivot.
    factors: Vec<f64>,
    smallest_reciprocal: f64,
    pivoted: OnceLock<Result<Pivoted<T>>>,
}

impl<T: Scalar> Numeric<T> {
    fn new(analysis: Arc<Analysis>, shift: T) -> Result<Self> {
        // Never wait for the lock: its holder may be a thread that a fork left behind.
        let taken = analysis.spare.try_lock().map(|mut spare| std::mem::take(&mut *spare));
        let mut spare = taken.unwrap_or_default();
        let outcome = analysis.eliminate(shift, &mut spare);
        let factors = if outcome.is_ok() { std::mem::take(&mut spare.factors) } else { Vec::new() };
        if let Ok(mut kept) = analysis.spare.try_lock() {
            kept.fronts = spare.fronts;
        }
        let pivots = bytemuck::cast_slice::<f64, T>(&factors).iter().take(analysis.pencil.n());
        let smaller = |least: f64, size: f64| if size < least { size } else { least };
        let smallest_reciprocal = pivots.map(|pivot| pivot.size()).fold(f64::MAX, smaller);
        let numeric =
            Self { analysis, shift, factors, smallest_reciprocal, pivoted: OnceLock::new() };
        match outcome {
            Err(Error::Singular) => drop(numeric.pivoted()?),
            other => other?,
        }
        Ok(numeric)
    }

    fn method(&self) -> Method {
        match (self.pivoted.get(), &self.analysis.layout) {
            (Some(_), _) => Method::Pivoted,
            (None, Layout::Simplicial(_)) => Method::Simplicial,
            (None, Layout::Multifrontal(_)) => Method::Multifrontal,
        }
    }

    fn pivoted(&self) -> Result<&Pivoted<T>> {
        // Row exchanges on the pattern of M'M fill about three times as much.
        let expected_bytes = 3 * 2 * size_of::<T>() * self.analysis.factor_entries();
        let build = || Pivoted::new(&self.analysis.pencil, self.shift, expected_bytes);
        self.pivoted.get_or_init(build).as_ref().map_err(Error::clone)
    }

    fn solve(&self, b: Rows, widen: bool, transposed: bool, work: &mut Workspace) -> Result<Block> {
        let n = self.analysis.pencil.n();
        if b.rows != n {
            return Err(Error::Input(format!("the right-hand side has {} rows, not {n}", b.rows)));
        }
        let total = if widen { 2 * b.width } else { b.width };
        let mut x = Block::zeros(n, total, "the solution of a sparse system")?;
        let mut buffer = Vec::new();
        for (first, width) in panels(total) {
            let panel = Panel { block: b, first, widen };
            if width == total {
                self.solve_panel(panel, &mut x.values, width, transposed, work)?;
            } else {
                let part = memory::scratch(&mut buffer, n * width, "a solve")?;
                self.solve_panel(panel, part, width, transposed, work)?;
                for (row, solved) in x.values.chunks_exact_mut(total).zip(part.chunks_exact(width))
                {
                    row[first..first + width].copy_from_slice(solved);
                }
            }
        }
        Ok(x)
    }

    fn solve_panel(
        &self,
        b: Panel,
        x: &mut [f64],
        width: usize,
        transposed: bool,
        workspace: &mut Workspace,
    ) -> Result<()> {
        if self.pivoted.get().is_none() {
            let sweep = |b: Panel, x: &mut [f64]| match &self.analysis.layout {
                Layout::Simplicial(layout) => {
                    self.sweep(layout, transposed).solve(b, x, width, workspace)
                }
                Layout::Multifrontal(layout) => {
                    self.sweep(layout, transposed).solve(b, x, width, workspace)
                }
            };
            if self.refined(b, x, width, transposed, sweep)? <= PIVOT_ABOVE {
                return Ok(());
            }
        }
        let pivoted = self.pivoted()?;
        let substitute = |b: Panel, x: &mut [f64]| {
            b.copy(x, width);
            pivoted.solve(bytemuck::cast_slice_mut(x), transposed);
            Ok(())
        };
        match self.refined(b, x, width, transposed, substitute)? {
            error if error <= HOPELESS_ABOVE => Ok(()),
            f64::INFINITY => Err(Error::Overflow),
            _ => Err(Error::Singular),
        }
    }

    fn sweep<'a, S: Triangular>(&'a self, layout: &'a S, transposed: bool) -> Sweep<'a, T, S> {
        let values: &[T] = bytemuck::cast_slice(&self.factors);
        let (pivots, triangles) = values.split_at(self.analysis.pencil.n());
        let entries = layout.stored_entries();
        let (l, u) = (&triangles[..entries], &triangles[triangles.len() - entries..]);
        let (lower, upper) = if transposed { (u, l) } else { (l, u) };
        Sweep { layout, lower, upper, pivots, smallest_reciprocal: self.smallest_reciprocal }
    }

    /// Solves with `invert` and refines while that halves the backward error, which it returns.
    fn refined(
        &self,
        b: Panel,
        x: &mut [f64],
        width: usize,
        transposed: bool,
        mut invert: impl FnMut(Panel, &mut [f64]) -> Result<()>,
    ) -> Result<f64> {
        invert(b, x)?;
        let matrix = self.analysis.pencil.rows(transposed);
        let measure = |x: &[f64], residual: Option<&mut [f64]>| {
            backward_error::measure(matrix, self.shift, b, x, width, residual)
        };
        let mut error = measure(x, None);
        if error <= REFINE_ABOVE || error.is_infinite() {
            return Ok(error);
        }
        let mut residual = memory::zeros(x.len(), "a solve")?;
        let mut correction = memory::zeros(x.len(), "a solve")?;
        measure(x, Some(&mut residual));
        for _ in 0..MAX_REFINEMENTS {
            let block = Rows { values: &residual, rows: b.block.rows, width };
            invert(Panel { block, first: 0, widen: false }, &mut correction)?;
            x.iter_mut().zip(&correction).for_each(|(entry, change)| *entry += change);
            let previous = std::mem::replace(&mut error, measure(x, Some(&mut residual)));
            if error <= REFINE_ABOVE || error > previous / 2.0 {
                break;
            }
        }
        Ok(error)
    }
}

impl<T: Scalar> Drop for Numeric<T> {
    fn drop(&mut self) {
        if let Ok(mut spare) = self.analysis.spare.try_lock() {
            spare.factors = std::mem::take(&mut self.factors);
        }
    }
}
