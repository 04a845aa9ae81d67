//! The most operations a second that this processor's cores do in each type, as one JSON object in GOP/s.
//!
//! It needs only the standard library, so `benches/versus_pytorch.py` compiles it with `rustc` alone.

use std::hint::black_box;
use std::time::Instant;

/// A type, the operations of one round, and what runs many rounds.
type Loop = (&'static str, usize, unsafe fn(usize));

/// Enough independent sums to hide any latency.
const SUMS: usize = 12;
const ROUNDS: usize = 4_000_000;

#[cfg(target_arch = "x86_64")]
fn loops() -> Vec<Loop> {
    /// One instruction, or a few, on each of the twelve registers from 0 to 11.
    macro_rules! rounds {
        ($($line:literal),*) => {
            |rounds| {
                // SAFETY: the loop is handed out only after detecting its instructions, and it clobbers only registers.
                unsafe {
                    std::arch::asm!(
                        "vzeroall", "2:", ".irp n,0,1,2,3,4,5,6,7,8,9,10,11", $($line,)* ".endr",
                        "dec rcx", "jnz 2b", "vzeroupper", inout("rcx") rounds => _, clobber_abi("C"),
                    )
                }
            }
        };
    }
    let avx2 = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma");
    let all: [(bool, Loop); 6] = [
        (avx2, ("f32", 16, rounds!(r"vfmadd231ps ymm\n, ymm12, ymm13"))),
        (is_x86_feature_detected!("avx512f"), ("f32", 32, rounds!(r"vfmadd231ps zmm\n, zmm12, zmm13"))),
        (is_x86_feature_detected!("avx512bf16"), ("bf16", 64, rounds!(r"vdpbf16ps zmm\n, zmm12, zmm13"))),
        (
            avx2,
            (
                "int8",
                64,
                rounds!(
                    "vpmaddubsw ymm14, ymm12, ymm13",
                    "vpmaddwd ymm14, ymm14, ymm15",
                    r"vpaddd ymm\n, ymm\n, ymm14"
                ),
            ),
        ),
        (is_x86_feature_detected!("avxvnni"), ("int8", 64, rounds!(r"{{vex}} vpdpbusd ymm\n, ymm12, ymm13"))),
        (is_x86_feature_detected!("avx512vnni"), ("int8", 128, rounds!(r"vpdpbusd zmm\n, zmm12, zmm13"))),
    ];
    all.into_iter().filter_map(|(present, it)| present.then_some(it)).collect()
}

#[cfg(not(target_arch = "x86_64"))]
fn loops() -> Vec<Loop> {
    Vec::new()
}

fn main() {
    let threads = std::env::args().nth(1).and_then(|count| count.parse().ok());
    let threads = threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let mut peaks = std::collections::BTreeMap::new();
    for (name, operations, run) in loops().repeat(5) {
        let start = Instant::now();
        std::thread::scope(|scope| {
            // SAFETY: `loops` detected the instructions.
            (0..threads).for_each(|_| _ = scope.spawn(|| unsafe { run(black_box(ROUNDS)) }));
        });
        let rate = (threads * ROUNDS * SUMS * operations) as f64 / start.elapsed().as_secs_f64() / 1e9;
        let peak = peaks.entry(name).or_insert(rate);
        *peak = rate.max(*peak);
    }
    println!("{peaks:?}");
}
