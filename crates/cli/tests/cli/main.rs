//! The `ditk` binary, as a user runs it.

mod attend;
mod compare;
mod doctor;
mod help;
mod support;
mod weights;
