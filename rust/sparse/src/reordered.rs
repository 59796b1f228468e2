//! A pencil in the order of its pivots.
//!
//! A caller that keeps its vectors in that order saves each solve two permutations. Its products
//! also find their rows nearby, however the mesh was numbered.

use crate::etree::inverse;
use crate::{Pencil, Result};

pub struct Reordered {
    /// The original index of each pivot.
    pub order: Vec<u32>,
    /// The pivot of each original index.
    pub position: Vec<u32>,
    pub pencil: Pencil,
}

impl Reordered {
    pub(crate) fn new(pencil: &Pencil, order: &[u32]) -> Result<Self> {
        let position = inverse(order);
        Ok(Self { pencil: pencil.permuted(order, &position)?, order: order.to_vec(), position })
    }
}
