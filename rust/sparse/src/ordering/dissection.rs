//! Nested dissection from the parts of feral-metis, split here so that it runs in parallel.

use super::coarsening;
use crate::pattern::Pattern;
use crate::threads;
use feral_metis::internals::{coarsen, fm_refine, graph::Graph, initial_partition, rng, separator};
use feral_metis::{CscPattern, MetisOptions};
use initial_partition::{PART_A, PART_B};

/// Minimum degree orders a part of up to this many nodes.
const SMALLEST_SPLIT: u32 = 300;
/// A part of more nodes than this decides much of the fill, and gets more first cuts to choose from.
const LARGE_PART: i32 = 3000;
const TRIALS_IF_LARGE: usize = 6;
const TRIALS_IF_SMALL: usize = 2;

#[derive(Clone, Copy)]
pub(super) enum Effort {
    /// Takes 0.6 of the time. Its cuts follow the axes of a grid, which leaves a fifth more
    /// operations with a seven-point stencil, and about as many on finite elements.
    Quick,
    Thorough,
}

impl Effort {
    /// Those below are left to feral-metis. They are fixed, so that the ordering does not depend on
    /// the number of threads, and uneven cuts cannot exhaust the stack.
    fn own_levels(self) -> u32 {
        match self {
            Self::Quick => 24,
            Self::Thorough => 3,
        }
    }
}

/// `None` if the partitioner gives up.
pub(super) fn order(pattern: &Pattern, effort: Effort) -> Option<Vec<u32>> {
    dissect(pattern, effort, 0)
}

fn options() -> MetisOptions {
    MetisOptions {
        niparts: 1,
        coarsen_floor: 40,
        fm_passes: 4,
        nd_to_amd_switch: SMALLEST_SPLIT,
        max_imbalance: 0.1,
        ..Default::default()
    }
}

fn dissect(pattern: &Pattern, effort: Effort, level: u32) -> Option<Vec<u32>> {
    let (starts, indices) = (&pattern.starts, &pattern.indices);
    let signed =
        CscPattern::new(pattern.n(), bytemuck::cast_slice(starts), bytemuck::cast_slice(indices))?;
    let in_one_piece = || {
        let (order, ..) = feral_metis::metis_order_full(&signed, &options()).ok()?;
        Some(bytemuck::cast_vec(order))
    };
    if level == effort.own_levels() || pattern.n() <= SMALLEST_SPLIT as usize {
        return in_one_piece();
    }
    let graph = Graph::from_csc_pattern(&signed).ok()?;
    let cut = |seed| bisect(&graph, effort, seed);
    let labels = if level == 0 {
        // The first separator costs the most, and other threads have nothing to do yet.
        let (first, second) = threads::join(|| cut(1), || cut(2));
        if cost(&second) < cost(&first) { second } else { first }
    } else {
        cut(1)
    };
    if !labels.contains(&PART_A) || !labels.contains(&PART_B) {
        return in_one_piece();
    }
    let nodes = || (0..).zip(&labels);
    let order_part = |part: u8| -> Option<Vec<u32>> {
        let members: Vec<u32> = nodes().filter(|n| *n.1 == part).map(|n| n.0).collect();
        let order = dissect(&restricted(pattern, &members), effort, level + 1)?;
        Some(order.into_iter().map(|local| members[local as usize]).collect())
    };
    let (first, second) = threads::join(|| order_part(PART_A), || order_part(PART_B));
    let separator = nodes().filter(|n| ![PART_A, PART_B].contains(n.1)).map(|n| n.0);
    Some(first?.into_iter().chain(second?).chain(separator).collect())
}

/// The size of a separator over the product of those of its parts.
fn cost(labels: &[u8]) -> f64 {
    let [a, b] = [PART_A, PART_B].map(|part| labels.iter().filter(|&&x| x == part).count() as f64);
    (labels.len() as f64 - a - b + 1.0) / (a * b)
}

/// Labels two parts and a separator: coarsen, cut the coarsest graph, refine on the way back.
fn bisect(graph: &Graph, effort: Effort, seed: u64) -> Vec<u8> {
    let options = options();
    let (imbalance, passes) = (options.max_imbalance, options.fm_passes);
    let mut random = rng::SplitMix::new(seed);
    let levels = match effort {
        Effort::Quick => coarsening::levels(graph, &options, &mut random),
        Effort::Thorough => coarsen::coarsen(graph, &options, &mut random, &mut Default::default()),
    };
    let graphs: Vec<&Graph> =
        std::iter::once(graph).chain(levels.iter().map(|level| &level.graph)).collect();
    let coarsest = graphs[levels.len()];
    let half = coarsest.vwgt.iter().map(|&weight| i64::from(weight)).sum::<i64>() / 2;

    let count = if graph.nvtxs > LARGE_PART { TRIALS_IF_LARGE } else { TRIALS_IF_SMALL };
    let trials = (0..count).map(|_| {
        let mut labels = initial_partition::initial_bisect_ggp(coarsest, &mut random, half);
        (fm_refine::refine_bisection(coarsest, &mut labels, imbalance, passes), labels)
    });
    let (_, mut labels) = trials.min_by_key(|trial| trial.0).expect("there is a trial");
    separator::construct_separator(coarsest, &mut labels);
    fm_refine::refine_separator_fm(coarsest, &mut labels, imbalance, passes);
    for (level, finer) in levels.iter().zip(&graphs).rev() {
        labels = level.cmap.iter().map(|&coarse| labels[coarse as usize]).collect();
        fm_refine::refine_separator_fm(finer, &mut labels, imbalance, passes);
    }
    labels
}

/// The pattern on `members`, which rise.
fn restricted(pattern: &Pattern, members: &[u32]) -> Pattern {
    let mut local = vec![None; pattern.n()];
    for (index, &node) in (0..).zip(members) {
        local[node as usize] = Some(index);
    }
    let (mut starts, mut indices) = (vec![0], Vec::new());
    for &node in members {
        indices.extend(pattern.neighbours(node as usize).iter().filter_map(|&n| local[n as usize]));
        starts.push(indices.len() as u32);
    }
    Pattern { starts, indices }
}
