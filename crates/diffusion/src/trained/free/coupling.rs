//! The reflection coupling of two Gaussian steps of equal variance.
//!
//! This is Algorithm 2 of FREE's paper, with the acceptance probability of Eq. 8.

/// A step that was drawn around the drafter's mean, beside the target's mean.
pub(super) struct Proposal<'a> {
    pub mean: &'a [f64],
    pub draft_mean: &'a [f64],
    pub draft: &'a [f64],
    pub deviation: f64,
}

impl Proposal<'_> {
    fn entries(&self) -> impl Iterator<Item = (f64, f64, f64)> {
        self.mean
            .iter()
            .zip(self.draft_mean)
            .zip(self.draft)
            .map(|((&mean, &guess), &draft)| (mean, guess, draft))
    }

    /// Whether the draft stands, given a `uniform` number. A `strictness` of 1 is exact, and 0 keeps all.
    pub fn accepted(&self, uniform: f64, strictness: f64) -> bool {
        let terms =
            self.entries().map(|(mean, guess, draft)| (mean - guess) * (draft - (mean + guess) / 2.0));
        uniform.ln() <= strictness * terms.sum::<f64>() / self.deviation.powi(2)
    }

    /// The draft, mirrored in the plane halfway between the means. Equal means are never rejected.
    pub fn reflected(&self) -> Vec<f64> {
        let distance_squared: f64 = self.entries().map(|(mean, guess, _)| (guess - mean).powi(2)).sum();
        let along: f64 = self.entries().map(|(mean, guess, draft)| (guess - mean) * (draft - guess)).sum();
        let factor = 2.0 * along / distance_squared;
        self.entries().map(|(mean, guess, draft)| mean + (draft - guess) - factor * (guess - mean)).collect()
    }
}
