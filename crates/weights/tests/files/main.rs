//! Files and folders through the public API.

mod damage;
mod folders;
mod harness;
mod output;
mod published;
mod round_trip;
mod rounding;
mod scales;
