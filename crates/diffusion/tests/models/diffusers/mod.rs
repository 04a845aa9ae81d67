//! Agreement with diffusers. `peers/check` has it write the cases, and then runs these tests.

mod cases;
mod flux;
mod next_dit;
mod t5;
