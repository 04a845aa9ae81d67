//! What each attention method means, independent of any device.

pub(crate) mod auto;
pub(crate) mod cluster;
pub(crate) mod frames;
pub(crate) mod hilbert;
pub(crate) mod method;
pub(crate) mod preset;
pub(crate) mod prism;
pub(crate) mod rows;
pub(crate) mod schedule;
pub(crate) mod windows;
