//! Rough times for one head, by which `auto` decides what is worth trying and what is fastest.
//!
//! The unit is one channel of one query against one key in f32. The constants were measured with AVX2, and only their
//! sizes matter: no error depends on them.

use crate::cpu::simd::Kernels;
use crate::element::DType;
use crate::methods::method::Precision;
use crate::spec::Spec;

pub(super) struct Costs {
    queries: f64,
    keys: f64,
    dim: f64,
    /// Query heads for each key head, which share its packing.
    group: f64,
    /// How many times as fast as f32 the products are, at full precision and in bytes.
    speeds: [f64; 2],
}

impl Costs {
    pub fn new(kernels: &Kernels, spec: &Spec, batch: usize) -> Self {
        let shape = spec.shape();
        let bf16 = kernels.bf16.filter(|_| spec.dtype == DType::BF16).map_or(1.0, |bf16| bf16.speed);
        Self {
            queries: shape.queries as f64,
            keys: spec.key_length(batch) as f64,
            dim: shape.head_dim as f64,
            group: shape.group() as f64,
            speeds: [bf16, kernels.int8.speed].map(f64::from),
        }
    }

    /// All queries against `rows` rows each. The exponential costs as much as eight channels.
    pub fn attending(&self, rows: f64, precision: Precision) -> f64 {
        let (speed, rounding) = match precision {
            Precision::Int8 => (self.speeds[1], 30.0 * (self.dim + 16.0)),
            _ => (self.speeds[0], 0.0),
        };
        self.queries * (rows * (self.dim / speed + 8.0) + rounding)
    }

    pub fn dense(&self, precision: Precision) -> f64 {
        self.attending(self.keys, precision)
    }

    /// Tiles of a block share their rows among half as many queries, and add the first-order term.
    pub fn sparse(&self, rows: f64, precision: Precision) -> f64 {
        1.08 * self.attending(rows, precision) + self.queries * self.dim * self.dim
    }

    /// Fitting a quantiser, quantising the keys and values, and attending from `samples` queries in both precisions.
    fn trying_bytes(&self, samples: usize) -> f64 {
        let sampling =
            (self.dense(Precision::Full) + self.dense(Precision::Int8)) * samples as f64 / self.queries;
        (self.keys * 50.0 + 20_000.0) * (self.dim + 16.0) / self.group + sampling
    }

    /// Whether bytes would gain much, and cost little if they then err too much.
    pub fn bytes_are_worth_trying(&self, samples: usize) -> bool {
        let (dense, trying) = (self.dense(Precision::Full), self.trying_bytes(samples));
        self.dense(Precision::Int8) + trying < 0.95 * dense && trying < 0.09 * dense
    }

    pub fn bytes_are_faster(&self) -> bool {
        self.dense(Precision::Int8) < 0.9 * self.dense(Precision::Full)
    }

    /// Clustering both sides, summarising the keys, finding the cuts and attending from `samples` queries, over the
    /// time of dense attention at full precision.
    pub fn routing_share(&self, samples: usize) -> f64 {
        let routing = (self.queries + self.keys / self.group) * 180.0 * (self.dim + 64.0);
        routing / self.dense(Precision::Full) + samples as f64 / self.queries
    }
}
