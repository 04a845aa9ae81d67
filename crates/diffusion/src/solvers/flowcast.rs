//! FlowCast: speculative Euler steps, checked in one batch.
//!
//! Paper: "FlowCast: Trajectory Forecasting for Scalable Zero-Cost Speculative Flow Matching", Algorithm 1, with the
//! drafts of Eq. 4 and the test of Eq. 5. As printed it never ends if the first draft fails, so here the rejected
//! draft becomes the next anchor.

use std::ops::Range;

use candle_core::Tensor;

use super::field::{Field, Rows};
use crate::error::Result;
use crate::rows::{add_scaled, mean_squares, require_finite_state};
use crate::schedule::Schedule;

/// One sample's progress. Its result is plain Euler through `anchors`.
struct Track {
    anchors: Vec<usize>,
    /// The state and the slope at the last anchor.
    y: Tensor,
    slope: Tensor,
    /// The steps whose starting points the next round checks.
    drafts: Range<usize>,
}

impl Track {
    fn anchor(&self) -> usize {
        self.anchors[self.anchors.len() - 1]
    }

    fn draft(&self, levels: &[f64], index: usize) -> Result<Tensor> {
        add_scaled(&self.y, levels[index] - levels[self.anchor()], &self.slope)
    }
}

/// Returns the final state and each sample's anchors.
pub(crate) fn flowcast(
    field: &mut dyn Field,
    y: Tensor,
    schedule: &Schedule,
    threshold: f64,
    window: usize,
) -> Result<(Tensor, Vec<Vec<usize>>)> {
    let levels = schedule.levels();
    let steps = schedule.steps();
    let drafts_after = |anchor: usize| anchor + 1..steps.min(window.saturating_add(anchor + 1));
    let slope = field.slope(&y, levels[0], 0)?;
    let start = |row| {
        let y = y.narrow(0, row, 1)?;
        let slope = slope.narrow(0, row, 1)?;
        Ok(Track { anchors: vec![0], y, slope, drafts: drafts_after(0) })
    };
    let mut tracks = (0..y.dim(0)?).map(start).collect::<Result<Vec<_>>>()?;
    loop {
        let reached = tracks.iter().map(|track| if track.drafts.is_empty() { steps } else { track.anchor() });
        let reached = reached.min().unwrap_or(steps);
        if reached == steps {
            break;
        }
        let (drafts, rows) = draft_all(&tracks, levels, reached)?;
        let slopes = field.slopes(&drafts, &rows)?;
        let mut first_row = 0;
        for track in tracks.iter_mut().filter(|track| !track.drafts.is_empty()) {
            let count = track.drafts.len();
            let changes = mean_squares(&slopes.narrow(0, first_row, count)?.broadcast_sub(&track.slope)?)?;
            let rejected = changes.iter().position(|&change| change > threshold || change.is_nan());
            match rejected.or((track.drafts.end < steps).then_some(count - 1)) {
                Some(offset) => {
                    // Copied, so that the round's whole batch can be freed.
                    track.y = drafts.narrow(0, first_row + offset, 1)?.force_contiguous()?;
                    track.slope = slopes.narrow(0, first_row + offset, 1)?.force_contiguous()?;
                    track.anchors.push(track.drafts.start + offset);
                    track.drafts = drafts_after(track.anchor());
                }
                None => track.drafts = steps..steps,
            }
            first_row += count;
        }
    }
    let ends = tracks.iter().map(|track| finite_draft(track, levels, steps)).collect::<Result<Vec<_>>>()?;
    let y = field.settle(Tensor::cat(&ends, 0)?, levels[steps], steps - 1)?;
    Ok((y, tracks.into_iter().map(|track| track.anchors).collect()))
}

fn finite_draft(track: &Track, levels: &[f64], index: usize) -> Result<Tensor> {
    let draft = track.draft(levels, index)?;
    require_finite_state(&draft, track.anchor())?;
    Ok(draft)
}

fn draft_all(tracks: &[Track], levels: &[f64], step: usize) -> Result<(Tensor, Rows)> {
    let mut drafts = Vec::new();
    let mut rows = Rows { levels: Vec::new(), samples: Vec::new(), step };
    for (sample, track) in tracks.iter().enumerate() {
        for index in track.drafts.clone() {
            drafts.push(finite_draft(track, levels, index)?);
            rows.levels.push(levels[index]);
            rows.samples.push(sample);
        }
    }
    Ok((Tensor::cat(&drafts, 0)?, rows))
}
