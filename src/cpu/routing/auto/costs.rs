//! Rough times for one head, by which `auto` decides what is worth trying and what is fastest.
//!
//! The unit is one channel of one query against one key in f32. Only the sizes of the constants matter: no error depends
//! on them. `cargo bench --bench auto_costs` measures them, and the `speed` of each narrow product in `simd/`.

use crate::cpu::simd::Kernels;
use crate::element::DType;
use crate::methods::method::Precision;
use crate::spec::Spec;

/// The softmax's share of one query against one key.
const EXPONENTIAL: f64 = 8.0;

/// Rounding a query, and a key with its value, to 8 bits: for each channel, of which a row's own terms count as 16.
const ROUNDING_A_QUERY: f64 = 30.0;
const ROUNDING_A_KEY: f64 = 50.0;
const ROW_TERMS: f64 = 16.0;
/// Likewise for the statistics that a key head is rounded by.
const FITTING_A_HEAD: f64 = 20_000.0;

/// Ordering, summarising and ranking one query or key: for each channel, of which its 64 features count as many.
const ROUTING_A_TOKEN: f64 = 180.0;
const FEATURES: f64 = 64.0;

/// A row in a sparse tile over one in a dense tile, which shares its rows among twice as many queries.
const SPARSE_ROW: f64 = 1.08;

/// 8 bits are tried if dense attention would then take less than this share of its time, the trial included.
const INT8_GAIN: f64 = 0.95;
/// The most that such a trial may cost, as a share of dense attention, under a budget that 8 bits may well miss.
const DOUBTFUL_TRIAL: f64 = 0.09;
/// From this budget up they fit on nearly all real inputs.
const ROOMY_BUDGET: f64 = 0.01;

pub(super) struct Costs {
    queries: f64,
    keys: f64,
    dim: f64,
    /// Query heads for each key head, which share its packing.
    group: f64,
    /// How many times as fast as f32 the products are, at full precision and in 8 bits.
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

    /// All queries against `rows` rows each.
    fn attending(&self, rows: f64, precision: Precision) -> f64 {
        let (speed, rounding) = match precision {
            Precision::Int8 => (self.speeds[1], ROUNDING_A_QUERY * (self.dim + ROW_TERMS)),
            _ => (self.speeds[0], 0.0),
        };
        self.queries * (rows * (self.dim / speed + EXPONENTIAL) + rounding)
    }

    pub fn dense(&self, precision: Precision) -> f64 {
        self.attending(self.keys, precision)
    }

    /// The last term is the first-order matrix.
    pub fn sparse(&self, rows: f64, precision: Precision) -> f64 {
        SPARSE_ROW * self.attending(rows, precision) + self.queries * self.dim * self.dim
    }

    /// Whether 8 bits would gain on dense attention, once keys and values are rounded and `samples` queries have
    /// attended in both precisions.
    pub fn int8_is_worth_trying(&self, samples: usize, max_error: f64) -> bool {
        let (full, int8) = (self.dense(Precision::Full), self.dense(Precision::Int8));
        let rounding = (self.keys * ROUNDING_A_KEY + FITTING_A_HEAD) * (self.dim + ROW_TERMS) / self.group;
        let trial = rounding + (full + int8) * samples as f64 / self.queries;
        int8 + trial < INT8_GAIN * full && (max_error >= ROOMY_BUDGET || trial < DOUBTFUL_TRIAL * full)
    }

    pub fn int8_is_faster(&self) -> bool {
        self.dense(Precision::Int8) < INT8_GAIN * INT8_GAIN * self.dense(Precision::Full)
    }

    /// Routing, with `samples` sampled queries, over the time of dense attention at full precision.
    pub fn routing_share(&self, samples: usize) -> f64 {
        let routing = (self.queries + self.keys / self.group) * ROUTING_A_TOKEN * (self.dim + FEATURES);
        routing / self.dense(Precision::Full) + samples as f64 / self.queries
    }
}
