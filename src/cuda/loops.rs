//! The attention loops, and what each is worth on each GPU. Every choice that depends on the GPU reads these tables.
//!
//! Their figures are published or estimated, never timed here, so that a seed fixes a result.

use std::ops::RangeInclusive;

use crate::element::DType;

/// An attention loop: the kernels written for one kind of matrix instruction.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loop {
    /// As [`Cuda::with_loop`](crate::Cuda::with_loop) and the variable `DIT_KERNELS_LOOP` take it.
    pub name: &'static str,
    /// The compute capabilities that run it, written as in `sm_86`.
    pub capabilities: RangeInclusive<u32>,
    /// The element types of q, k and v.
    pub dtypes: &'static [DType],
    /// The head dimensions that it is compiled for, ascending. Others are padded with zeros to the next.
    pub head_dims: &'static [usize],
    /// The same in 8 bits.
    pub int8_head_dims: &'static [usize],
    /// The queries that must share their keys for it to run at full speed.
    pub query_block: usize,
    /// How the names of its modules in ptx/ start.
    pub module_prefix: &'static str,
    /// For each thread. With fewer, warpgroups that share out registers by `setmaxnreg` would wait for ever.
    pub least_registers: u32,
    /// Whether each height of a tile has a module of its own.
    pub(super) has_module_per_tile_height: bool,
    /// The bits to flip in four bytes of values, for a product that takes them with the other sign convention.
    pub(super) value_flip: u32,
}

const HOPPER: Loop = Loop {
    name: "hopper",
    // Code for sm_90a runs on no later GPU.
    capabilities: 90..=90,
    dtypes: &[DType::F16, DType::BF16],
    head_dims: &[64, 128],
    int8_head_dims: &[64, 128],
    query_block: 128,
    module_prefix: "hopper",
    least_registers: 168,
    has_module_per_tile_height: false,
    value_flip: 0x8080_8080,
};

const AMPERE: Loop = Loop {
    name: "ampere",
    capabilities: 80..=u32::MAX,
    dtypes: &[DType::F16, DType::BF16],
    head_dims: &[64, 96, 128, 160, 192, 256],
    int8_head_dims: &[64, 128],
    query_block: 64,
    module_prefix: "attention",
    least_registers: 0,
    has_module_per_tile_height: true,
    value_flip: 0,
};

impl Loop {
    /// Every loop. Of two that a GPU runs, the earlier is the faster.
    pub const ALL: &'static [Self] = &[HOPPER, AMPERE];

    /// The loop that a module in ptx/ belongs to, if it is one.
    pub fn of_module(module: &str) -> Option<&'static Self> {
        let prefix = module.split('_').next();
        Self::ALL.iter().find(|it| Some(it.module_prefix) == prefix)
    }

    /// The module for heads of `head_dim` channels in tiles of `rows` queries, unless they are too wide.
    pub(super) fn module(&self, dtype: DType, in_int8: bool, head_dim: usize, rows: usize) -> Option<String> {
        let (operands, dims) =
            if in_int8 { ("int8".into(), self.int8_head_dims) } else { (dtype.to_string(), self.head_dims) };
        let dim = dims.iter().find(|&&dim| dim >= head_dim)?;
        let name = format!("{}_{operands}_{dim}", self.module_prefix);
        Some(if self.has_module_per_tile_height { format!("{name}_{rows}") } else { name })
    }
}

/// A loop on one family of GPUs.
#[derive(Debug)]
pub(super) struct Pairing {
    pub attention_loop: &'static Loop,
    capabilities: &'static [u32],
    /// Whether a multiprocessor has 164 KB of shared memory or more, and not 100 KB.
    pub has_large_shared_memory: bool,
    /// The loop's time in 8 bits over its time in 16.
    pub int8_cost: f32,
    /// Its time in 16 bits over that of the fastest dense kernel that PyTorch has there.
    pub cost_over_stock: f32,
}

const fn pairing(
    attention_loop: &'static Loop,
    capabilities: &'static [u32],
    shared_kb: u32,
    [int8_cost, cost_over_stock]: [f32; 2],
) -> Pairing {
    let has_large_shared_memory = shared_kb >= 164;
    Pairing { attention_loop, capabilities, has_large_shared_memory, int8_cost, cost_over_stock }
}

/// A cost over stock of 1 means that the two are level within the error of the estimate.
const PAIRINGS: &[Pairing] = &[
    // A100 and Orin, by the estimate.
    pairing(&AMPERE, &[80, 87], 164, [0.66, 1.0]),
    // GeForce and its kin, whose 8-bit products have four times the rate of 16-bit ones with f32 sums.
    pairing(&AMPERE, &[86, 88, 89, 120, 121], 100, [0.4, 1.0]),
    // H100, by the estimate.
    pairing(&HOPPER, &[90], 228, [1.4, 1.0]),
    // There FlashAttention-2, whose instructions these are, is estimated at 1.8 times FlashAttention-3's time.
    pairing(&AMPERE, &[90], 228, [0.66, 1.8]),
    // On a B200 FlashAttention-2 is reported to take 2.9 times as long as cuDNN. Thor has the same tensor cores.
    pairing(&AMPERE, &[100, 101, 110], 228, [0.66, 2.9]),
    // ptxas spaces a B300's 8-bit products so that they have a quarter of the 16-bit rate.
    pairing(&AMPERE, &[103], 228, [4.0, 2.9]),
];

/// A GPU that is newer than the table is given the worst of it.
const UNKNOWN_GPU: Pairing = pairing(&AMPERE, &[], 100, [4.0, 2.9]);

impl Pairing {
    /// `attention_loop` must run at this compute capability.
    pub fn of(attention_loop: &Loop, capability: u32) -> &'static Self {
        let is_it = |it: &&Self| {
            it.attention_loop.name == attention_loop.name && it.capabilities.contains(&capability)
        };
        PAIRINGS.iter().find(is_it).unwrap_or(&UNKNOWN_GPU)
    }
}
