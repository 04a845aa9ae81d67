//! The `ditk` binary, as a user runs it.

mod attend;
mod compare;
#[path = "../../../../tests/support/data.rs"]
mod data;
mod doctor;
mod help;
mod support;
mod weights;
