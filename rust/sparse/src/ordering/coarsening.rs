//! Coarser graphs for a bisection, each about a quarter of the one before.
//!
//! feral-metis halves a graph at each level, and that is over half of a dissection's time with the
//! refinement that each level brings. It takes over where the graph is small, or resists.

use feral_metis::MetisOptions;
use feral_metis::internals::coarsen::{CoarseGraph, coarsen};
use feral_metis::internals::{graph::Graph, rng::SplitMix};

const GROUP: usize = 4;
/// The last levels decide the shape of the cut, and cost little.
const SMALL_GRAPH: i32 = 200;
const UNASSIGNED: i32 = -1;

/// From the finest to the coarsest.
pub(super) fn levels(
    graph: &Graph,
    options: &MetisOptions,
    random: &mut SplitMix,
) -> Vec<CoarseGraph> {
    let mut levels: Vec<CoarseGraph> = Vec::new();
    loop {
        let finer = levels.last().map_or(graph, |level| &level.graph);
        let grouped = (finer.nvtxs > SMALL_GRAPH).then(|| grouped(finer, random));
        match grouped.filter(|level| 2 * level.graph.nvtxs <= finer.nvtxs) {
            Some(level) => levels.push(level),
            None => {
                let rest = coarsen(finer, options, random, &mut Default::default());
                levels.extend(rest);
                return levels;
            }
        }
    }
}

fn edges(graph: &Graph, node: usize) -> impl Iterator<Item = (usize, i32)> {
    let span = graph.xadj[node] as usize..graph.xadj[node + 1] as usize;
    graph.adjncy[span.clone()].iter().map(|&x| x as usize).zip(graph.adjwgt[span].iter().copied())
}

/// Each group grows from a node by the free neighbour that is most strongly tied to all of it.
fn grouped(fine: &Graph, random: &mut SplitMix) -> CoarseGraph {
    let n = fine.nvtxs as usize;
    let (mut cmap, mut members, mut ends) = (vec![UNASSIGNED; n], Vec::with_capacity(n), vec![0]);
    let mut ties = Sums::new(n);
    // In order, from a random place: neighbours in the numbering are near in memory too.
    let start = random.next_u64() as usize % n;
    for seed in (start..n).chain(0..start) {
        if cmap[seed] != UNASSIGNED {
            continue;
        }
        let mut next = Some(seed);
        for size in 1..=GROUP {
            let Some(node) = next else { break };
            cmap[node] = ends.len() as i32 - 1;
            members.push(node);
            if size < GROUP {
                edges(fine, node).for_each(|(other, weight)| ties.add(other, weight));
                let strength = |x: usize| if cmap[x] == UNASSIGNED { ties.values[x] } else { 0 };
                // One key for both: the strongest tie, and among equals the lowest node.
                let best = ties.touched().map(|x| (i64::from(strength(x)) << 32) - x as i64).max();
                next = best.filter(|&key| key > 0).map(|key| (-key) as u32 as usize);
            }
        }
        ties.drain(|_, _| {});
        ends.push(members.len());
    }

    let (mut xadj, mut vwgt) = (vec![0], Vec::new());
    let [mut adjncy, mut adjwgt] = [(); 2].map(|()| Vec::with_capacity(fine.adjncy.len() / 2));
    for (group, span) in ends.windows(2).enumerate() {
        let nodes = &members[span[0]..span[1]];
        for &node in nodes {
            edges(fine, node).for_each(|(other, weight)| ties.add(cmap[other] as usize, weight));
        }
        ties.drain(|other, weight| {
            if other != group {
                adjncy.push(other as i32);
                adjwgt.push(weight);
            }
        });
        xadj.push(adjncy.len() as i32);
        vwgt.push(nodes.iter().map(|&node| fine.vwgt[node]).sum());
    }
    CoarseGraph { graph: Graph { nvtxs: vwgt.len() as i32, xadj, adjncy, vwgt, adjwgt }, cmap }
}

/// Positive sums at a few of many places, without a branch that could be mispredicted.
struct Sums {
    values: Vec<i32>,
    places: Vec<u32>,
    count: usize,
}

impl Sums {
    fn new(n: usize) -> Self {
        Self { values: vec![0; n], places: vec![0; n + 1], count: 0 }
    }

    #[inline(always)]
    fn add(&mut self, place: usize, weight: i32) {
        self.places[self.count] = place as u32;
        self.count += usize::from(self.values[place] == 0);
        self.values[place] += weight;
    }

    fn touched(&self) -> impl Iterator<Item = usize> {
        self.places[..self.count].iter().map(|&place| place as usize)
    }

    fn drain(&mut self, mut visit: impl FnMut(usize, i32)) {
        for &place in &self.places[..std::mem::take(&mut self.count)] {
            visit(place as usize, std::mem::take(&mut self.values[place as usize]));
        }
    }
}
