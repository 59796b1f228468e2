//! Long arrays that have pages of their own.
//!
//! The allocator clears a long array on one thread, and leaves holes in its heap between those that
//! stay. The system clears a page when it is first written, and never one that is not.

use crate::{Error, Result, memory};
use memmap2::MmapMut;
use std::ops::{Deref, DerefMut, Range};

/// A shorter array is not worth two system calls.
const MAPPED_FROM: usize = 512 << 10;
const HUGE_PAGE: usize = 2 << 20;

/// Numbers that start as zeros.
pub enum Pages {
    OnHeap(Vec<f64>),
    /// The mapping, and the bytes of it that are in use.
    Mapped(MmapMut, Range<usize>),
}

impl Pages {
    /// For an array of which most will be written. It gets huge pages where the system has them.
    pub fn dense(len: usize, purpose: &'static str) -> Result<Self> {
        let slack = if len >= HUGE_PAGE / size_of::<f64>() { HUGE_PAGE } else { 0 };
        let mut pages = Self::new(len, slack, purpose)?;
        if slack > 0 {
            memory::prefer_huge_pages(&mut pages);
        }
        Ok(pages)
    }

    /// For an array of which most will stay zero.
    pub fn sparse(len: usize, purpose: &'static str) -> Result<Self> {
        Self::new(len, 0, purpose)
    }

    /// `slack` spare bytes let the array begin with a huge page.
    fn new(len: usize, slack: usize, purpose: &'static str) -> Result<Self> {
        let bytes = len.saturating_mul(size_of::<f64>());
        if bytes < MAPPED_FROM {
            return memory::zeros(len, purpose).map(Self::OnHeap);
        }
        let map = memory::fits(bytes).then(|| MmapMut::map_anon(bytes.saturating_add(slack)).ok());
        let map = map.flatten().ok_or(Error::Memory { purpose, bytes })?;
        let skip = map.as_ptr().align_offset(HUGE_PAGE).min(slack);
        Ok(Self::Mapped(map, skip..skip + bytes))
    }
}

impl Default for Pages {
    fn default() -> Self {
        Self::OnHeap(Vec::new())
    }
}

impl Deref for Pages {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        match self {
            Self::OnHeap(values) => values,
            Self::Mapped(map, used) => bytemuck::cast_slice(&map[used.clone()]),
        }
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [f64] {
        match self {
            Self::OnHeap(values) => values,
            Self::Mapped(map, used) => bytemuck::cast_slice_mut(&mut map[used.clone()]),
        }
    }
}
