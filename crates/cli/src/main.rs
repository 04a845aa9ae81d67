//! The `ditk` program.

fn main() -> std::process::ExitCode {
    dit_kernels_cli::run(std::env::args_os(), None).into()
}
