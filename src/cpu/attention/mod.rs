//! Packing heads, and the loop that attends to them.

pub(super) mod attend;
pub(super) mod biases;
pub(super) mod merge;
pub(super) mod pack;
pub(super) mod packed;
pub(super) mod quantiser;
mod tail;
pub(super) mod tile;
pub(super) mod work;
