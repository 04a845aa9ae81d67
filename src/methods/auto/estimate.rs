//! The relative error of many queries, from the errors and sizes of a sample of them.

/// The errors of the tail and of 8 bits are independent but unevenly spread, so they add by a norm between 1 and 2.
///
/// The CPU needs this, since it can afford full precision for only a few of its samples. A GPU has every sample in
/// both precisions, and adds the two errors channel by channel.
const JOINT_NORM: f64 = 1.5;

/// A relative L1 error.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Estimate {
    pub error: f64,
    /// The standard error of that, from sampling.
    pub uncertainty: f64,
}

impl Estimate {
    pub const EXACT: Self = Self { error: 0.0, uncertainty: 0.0 };

    /// From the `[error, size]` of queries that were sampled evenly over the slots. Neighbours are alike, so only what
    /// differs within a pair of them is chance.
    pub fn of_neighbours(mut queries: impl Iterator<Item = [f32; 2]>) -> Self {
        let mut sums = Sums::default();
        while let Some(first) = queries.next() {
            let second = queries.next().unwrap_or_default();
            sums.add(
                [first[0] + second[0], first[1] + second[1]],
                [first[0] - second[0], first[1] - second[1]],
            );
        }
        sums.estimate()
    }

    /// Likewise from queries in no particular order.
    pub fn of_scattered(queries: impl Iterator<Item = [f32; 2]>) -> Self {
        let mut sums = Sums::default();
        queries.for_each(|query| sums.add(query, query));
        sums.estimate()
    }

    /// The error plus so many standard errors.
    pub fn bound(&self, margin: f64) -> f64 {
        self.error + margin * self.uncertainty
    }

    /// With an independent error on top.
    pub fn join(self, other: Self) -> Self {
        let join = |a: f64, b: f64| (a.powf(JOINT_NORM) + b.powf(JOINT_NORM)).powf(JOINT_NORM.recip());
        let error = join(self.error, other.error);
        Self { error, uncertainty: join(self.bound(1.0), other.bound(1.0)) - error }
    }
}

/// What the ratio `r = Σ error / Σ size` needs, and its variance `Σ (Δerror − r·Δsize)² / (Σ size)²`.
#[derive(Default)]
struct Sums {
    error: f64,
    size: f64,
    error_squared: f64,
    error_times_size: f64,
    size_squared: f64,
}

impl Sums {
    #[inline]
    fn add(&mut self, [error, size]: [f32; 2], deviations: [f32; 2]) {
        let [of_error, of_size] = deviations.map(f64::from);
        self.error += f64::from(error);
        self.size += f64::from(size);
        self.error_squared += of_error * of_error;
        self.error_times_size += of_error * of_size;
        self.size_squared += of_size * of_size;
    }

    fn estimate(&self) -> Estimate {
        if self.error == 0.0 {
            return Estimate::EXACT;
        }
        let error = self.error / self.size;
        let variance =
            self.error_squared - 2.0 * error * self.error_times_size + error * error * self.size_squared;
        Estimate { error, uncertainty: variance.max(0.0).sqrt() / self.size }
    }
}
