//! Weight compression through the public API, on the CPU and on `Cuda`.

mod authors;
mod damage;
#[cfg(feature = "cuda")]
mod gpu;
mod harness;
mod indexed;
mod published;
mod round_trip;
mod store;
