//! Ordering tokens, and selecting blocks and rows.

pub(super) mod auto;
pub(super) mod cluster;
mod pool;
mod prism;
mod rank;
pub(super) mod rows;
pub(super) mod select;
