//! Turning rows into bytes for [`Precision::Int8`](crate::Precision::Int8).
//!
//! Every row has a scale of its own, so that any set of rows can meet in a step, and a centroid is a key like any
//! other. With statistics from a sample of the head, and `R` a rotation that spreads each channel over all:
//!
//! ```text
//! q·k = q·k̄ + q̄·(k − k̄) + R((q − q̄)·s) · R((k − k̄)/s)      s = √(deviation of k / deviation of q), by channel
//! v/r = α·u + g·bytes                                        r = the channel's size, u = the mean direction
//! ```
//!
//! Only the last product and the bytes of `v` are rounded. The first term goes to the log-sum-exp, and the second to
//! the key's bias. So does `ln g`: a weight is then rounded by what it adds to the output, which is what keeps a sink
//! with a tiny value, or one huge value, from using up the range of the weights beside it.

#![allow(clippy::needless_range_loop)] // Fixed-size index loops are what unrolls into registers.

use std::ops::Range;

use bytemuck::cast_slice;

use crate::cpu::row_format::{RowFormat, SplitScale};
use crate::cpu::sample::{Channels, Sample};
use crate::cpu::simd::eight::{Eight, dot, each, hadamard, larger, peak};
use crate::cpu::simd::{CHANNEL_PADDING, Kernels, Lanes, MAX_LANES, Matrix, RowTerms};
use crate::methods::cluster::SAMPLED_TOKENS;
use crate::shape::MAX_HEAD_DIM;

const LIMIT: f32 = 127.0;

/// Adding this to a small number rounds it to the nearest integer, and leaves that in the low bits.
const ROUND: f32 = 12_582_912.0;

/// A key whose scale is this many times the sample's upper quartile stays in f32. Its logit would be as many times
/// as coarse, and such keys tend to be the sinks that hold most of the mass.
const LARGE_KEY: f32 = 2.0;

/// The least scale of a value, whose logarithm must be finite: 2⁻⁶⁰.
const SMALLEST_SCALE: f32 = 8.673_617e-19;

/// The rows in which bytes are packed, counted in f32: a key, its [`RowTerms`], and a value.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ByteFormat {
    dim: usize,
    pub stride: usize,
}

impl ByteFormat {
    pub fn new(dim: usize) -> Self {
        Self {
            dim,
            stride: (dim / 4 + RowTerms::LEN + dim.next_multiple_of(CHANNEL_PADDING) / 4).next_multiple_of(4),
        }
    }

    fn terms(&self) -> Range<usize> {
        self.dim / 4..self.dim / 4 + RowTerms::LEN
    }

    /// The keys and the values.
    pub fn matrices<'a>(&self, rows: &'a [f32]) -> [Matrix<'a>; 2] {
        [rows, &rows[self.terms().end..]].map(|data| Matrix {
            data,
            stride: self.stride,
            width: self.dim / 4,
        })
    }
}

/// What one key head and its queries are quantised by.
pub(crate) struct Quantiser {
    kernels: &'static Kernels,
    format: RowFormat,
    scale: SplitScale,
    /// Times the queries' part of the scale, as a strip of them is.
    query_mean: Channels,
    key_mean: Channels,
    /// `s` and `1/s`, with the rotation's signs.
    query_gains: Channels,
    key_gains: Channels,
    large_key_peak: f32,
    /// `r` and `1/r`.
    value_sizes: Channels,
    value_gains: Channels,
    /// `u`.
    mean_direction: Channels,
}

impl Quantiser {
    /// One that changes nothing before rounding, until it is fitted.
    pub fn new(kernels: &'static Kernels, format: RowFormat, scale: SplitScale) -> Self {
        let (zeros, ones) = ([0.0; MAX_HEAD_DIM], [1.0; MAX_HEAD_DIM]);
        Self {
            kernels,
            format,
            scale,
            query_mean: zeros,
            key_mean: zeros,
            query_gains: ones,
            key_gains: ones,
            large_key_peak: f32::INFINITY,
            value_sizes: ones,
            value_gains: ones,
            mean_direction: zeros,
        }
    }

    pub fn fit(&mut self, queries: &Sample, keys: &Sample, values: &Sample, spare: &mut [f32]) {
        let dim = self.format.dim;
        (self.query_mean, self.key_mean) = (queries.mean(), keys.mean());
        let deviations =
            [queries.mean_about(&self.query_mean, f32::abs), keys.mean_about(&self.key_mean, f32::abs)];
        for (channel, gain) in balance(deviations.each_ref().map(|side| &side[..dim])).enumerate() {
            // Any fixed signs will do that no input is likely to share.
            let sign =
                if (channel as u32 + 1).pow(2).wrapping_mul(0x9e37_79b1) >> 31 == 0 { 1.0 } else { -1.0 };
            (self.query_gains[channel], self.key_gains[channel]) = (sign * gain, sign / gain);
        }
        self.query_mean.iter_mut().for_each(|mean| *mean *= self.scale.on_queries);

        let (mut peaks, rows) = ([0.0; SAMPLED_TOKENS], &mut spare.as_chunks_mut::<8>().0[..dim]);
        keys.for_each(|index, key| {
            rows.iter_mut()
                .zip(key)
                .zip(&self.key_mean)
                .for_each(|((row, key), mean)| row[index % 8] = key - mean);
            if index % 8 == 7 {
                rotate(rows, &self.key_gains);
                peaks.as_chunks_mut().0[index / 8] = peak(rows);
            }
        });
        let quartile = *peaks.select_nth_unstable_by(SAMPLED_TOKENS * 3 / 4, f32::total_cmp).1;
        self.large_key_peak = if quartile > 0.0 { LARGE_KEY * quartile } else { f32::INFINITY };
        self.fit_values(values);
    }

    /// Every row counts alike, whatever its size, and scaling a channel by a power of two scales only its `r`.
    fn fit_values(&mut self, values: &Sample) {
        let dim = self.format.dim;
        let (mut sizes, mut mean) = (values.mean_about(&[0.0; MAX_HEAD_DIM], f32::abs), [0.0; MAX_HEAD_DIM]);
        for _ in 0..2 {
            let gains = sizes.map(|size| if size.is_normal() { size.recip() } else { 0.0 });
            (sizes, mean) = ([0.0; MAX_HEAD_DIM], [0.0; MAX_HEAD_DIM]);
            values.for_each(|_, row| {
                let size: f32 = row.iter().zip(&gains).map(|(value, gain)| value.abs() * gain).sum();
                let weight = if size.is_normal() { dim as f32 / SAMPLED_TOKENS as f32 / size } else { 0.0 };
                for (channel, value) in row.iter().enumerate() {
                    sizes[channel] += weight * value.abs();
                    mean[channel] += weight * value;
                }
            });
        }
        let usable = |size: &f32| size.is_normal() && size.recip().is_normal();
        let count = sizes[..dim].iter().filter(|size| usable(size)).count() as f32;
        let usual = Some(sizes[..dim].iter().filter(|size| usable(size)).map(|size| size / count).sum());
        let usual = usual.filter(usable).unwrap_or(1.0);
        for channel in 0..dim {
            self.value_sizes[channel] = if usable(&sizes[channel]) { sizes[channel] } else { usual };
            self.value_gains[channel] = self.value_sizes[channel].recip();
            mean[channel] *= self.value_gains[channel];
        }
        let length = mean.iter().map(|mean| mean * mean).sum::<f32>().sqrt();
        self.mean_direction = mean.map(|mean| if length.is_normal() { mean / length } else { 0.0 });
    }

    /// Quantises a strip of queries into `words`. Returns what a unit of each one's bytes is worth, and the score that
    /// all its keys lack. `spare` holds eight rows.
    pub fn queries(&self, strip: &[f32], spare: &mut [f32], words: &mut [f32]) -> [Lanes; 2] {
        let (eights, rows) = (self.kernels.lanes / 8, &mut spare.as_chunks_mut::<8>().0[..self.format.dim]);
        let [mut scales, mut offsets] = [[0.0; MAX_LANES]; 2];
        self.kernels.vectorised(
            #[inline(always)]
            || {
                for eight in 0..eights {
                    rows.iter_mut()
                        .zip(strip.as_chunks().0[eight..].iter().step_by(eights))
                        .for_each(|(row, from)| *row = *from);
                    offsets.as_chunks_mut().0[eight] = dot(rows, &self.key_mean);
                    centre(rows, &self.query_mean);
                    rotate(rows, &self.query_gains);
                    let peaks = peak(rows);
                    scales.as_chunks_mut().0[eight] = each(|lane| peaks[lane] / LIMIT);
                    let offset = if self.kernels.int8.signed { 0 } else { 0x8080_8080 };
                    let (quantised, _) = round(rows, peaks);
                    for (to, from) in
                        words.as_chunks_mut().0[eight..].iter_mut().step_by(eights).zip(quantised)
                    {
                        *to = each(|lane| f32::from_bits(from[lane].to_bits() ^ offset));
                    }
                }
            },
        );
        [scales, offsets]
    }

    /// Quantises packed `rows` into `bytes`, and tells `large` of each whether its key should stay in f32. `spare`
    /// holds eight rows.
    pub fn rows(
        &self,
        rows: &[f32],
        spare: &mut [f32],
        bytes: &mut [f32],
        mut large: impl FnMut(usize, bool),
    ) {
        let (format, byte_format) = (self.format, ByteFormat::new(self.format.dim));
        let spare = &mut spare[..8 * format.dim];
        let eights = rows.chunks(8 * format.stride).zip(bytes.chunks_mut(8 * byte_format.stride));
        self.kernels.vectorised(
            #[inline(always)]
            || {
                for (index, (rows, bytes)) in eights.enumerate() {
                    let count = rows.len() / format.stride;
                    let store = |words: &[Eight], to: &mut [f32]| {
                        let words = Matrix { data: words.as_flattened(), stride: 8, width: count };
                        self.kernels.transpose(words, format.dim / 4, to, byte_format.stride);
                    };
                    self.kernels.transpose(format.keys(rows), count, spare, 8);
                    let keys = spare.as_chunks_mut::<8>().0;
                    centre(keys, &self.key_mean);
                    let mean_scores = dot(keys, &self.query_mean);
                    rotate(keys, &self.key_gains);
                    let key_peaks = peak(keys);
                    let limits = self.key_limits(keys, key_peaks);
                    let (words, key_sums) = round(keys, limits);
                    store(words, bytes);

                    self.kernels.transpose(format.values(rows), count, spare, 8);
                    let values = spare.as_chunks_mut::<8>().0;
                    let [alongs, scales] = self.split_values(values);
                    store(round(values, scales).0, &mut bytes[byte_format.terms().end..]);

                    for lane in 0..count {
                        let terms = RowTerms {
                            key_scale: limits[lane] / LIMIT,
                            bias: rows[lane * format.stride + format.bias()]
                                + mean_scores[lane]
                                + self.scale.bias(scales[lane]),
                            mass: scales[lane].recip(),
                            along_mean: alongs[lane] / scales[lane],
                            excess: (-128.0 * key_sums[lane]) as i32,
                        };
                        bytes[lane * byte_format.stride..][byte_format.terms()]
                            .copy_from_slice(cast_slice(&[terms]));
                        large(8 * index + lane, key_peaks[lane] > self.large_key_peak);
                    }
                }
            },
        );
    }

    /// Leaves `g·bytes` in `values`, and returns `α` and `g`.
    #[inline(always)]
    fn split_values(&self, values: &mut [Eight]) -> [Eight; 2] {
        for (row, gain) in values.iter_mut().zip(&self.value_gains) {
            *row = each(|lane| row[lane] * gain);
        }
        let alongs = dot(values, &self.mean_direction);
        for (row, direction) in values.iter_mut().zip(&self.mean_direction) {
            *row = each(|lane| row[lane] - alongs[lane] * direction);
        }
        let least = each(|lane| alongs[lane].abs() / (1 << 20) as f32 + SMALLEST_SCALE);
        [alongs, larger(peak(values), least)]
    }

    /// Writes a row of the first-order matrix in the units of the outputs.
    pub fn matrix_row(&self, row: &[f32], scaled: &mut [f32]) {
        for ((scaled, value), gain) in scaled.iter_mut().zip(row).zip(&self.value_gains) {
            *scaled = value * gain * LIMIT;
        }
    }

    /// Quantises the columns of the first-order `matrix` as if they were keys. A query's score against one is then
    /// its product with that column, in the units of the outputs. `spare` holds eight rows.
    pub fn matrix(&self, matrix: &[f32], spare: &mut [f32], bytes: &mut [f32]) {
        let (format, byte_format) = (self.format, ByteFormat::new(self.format.dim));
        for (first, bytes) in (0..format.dim).step_by(8).zip(bytes.chunks_exact_mut(8 * byte_format.stride)) {
            let columns = &mut spare.as_chunks_mut::<8>().0[..format.dim];
            for (eight, row) in columns.iter_mut().zip(matrix.chunks_exact(format.stride)) {
                *eight =
                    each(|lane| row[format.value()][first + lane] * self.value_gains[first + lane] * LIMIT);
            }
            let of_mean_query = dot(columns, &self.query_mean);
            rotate(columns, &self.key_gains);
            let limits = self.key_limits(columns, peak(columns));
            let (words, sums) = round(columns, limits);
            let words = Matrix { data: words.as_flattened(), stride: 8, width: 8 };
            self.kernels.transpose(words, format.dim / 4, bytes, byte_format.stride);
            for (lane, row) in bytes.chunks_exact_mut(byte_format.stride).enumerate() {
                let (key_scale, excess) = (limits[lane] / LIMIT, (-128.0 * sums[lane]) as i32);
                let terms =
                    RowTerms { key_scale, bias: of_mean_query[lane], mass: 0.0, along_mean: 0.0, excess };
                row[byte_format.terms()].copy_from_slice(cast_slice(&[terms]));
            }
        }
    }

    /// What is to become [`LIMIT`] in each of eight keys.
    #[inline(always)]
    fn key_limits(&self, keys: &[Eight], peaks: Eight) -> Eight {
        if self.kernels.int8.saturates { peak_of_pairs(keys, peaks) } else { peaks }
    }

    /// What a unit of a channel's output, and a unit along the mean direction, add to that channel.
    #[inline(always)]
    pub fn output_units(&self, channel: usize) -> [f32; 2] {
        [1.0 / LIMIT, self.mean_direction[channel]].map(|unit| unit * self.value_sizes[channel])
    }
}

/// The factors on the queries' channels that, with their inverses on the keys, give both sides equal deviations.
fn balance<'a>([queries, keys]: [&'a [f32]; 2]) -> impl Iterator<Item = f32> + 'a {
    let pairs = || queries.iter().zip(keys).map(|(&query, &key)| (f64::from(query), f64::from(key)));
    let mean = |of: fn((f64, f64)) -> f64| pairs().map(of).sum::<f64>() / queries.len() as f64;
    let (query_mean, key_mean, least) =
        (mean(|pair| pair.0), mean(|pair| pair.1), mean(|(q, k)| q * k) / 16.0);
    pairs().map(move |(query, key)| {
        // A channel that hardly varies in the sample may vary elsewhere, so it is not magnified without limit.
        let (query, key) =
            (query.max((least / key).min(query_mean / 16.0)), key.max((least / query).min(key_mean / 16.0)));
        Some((key / query).sqrt() as f32)
            .filter(|gain| gain.is_normal() && gain.recip().is_normal())
            .unwrap_or(1.0)
    })
}

#[inline(always)]
fn centre(rows: &mut [Eight], mean: &Channels) {
    for (row, mean) in rows.iter_mut().zip(mean) {
        *row = each(|lane| row[lane] - mean);
    }
}

/// `R(rows·gains)`. Where the channels are no power of two, two Hadamard transforms overlap to cover them.
#[inline(always)]
fn rotate(rows: &mut [Eight], gains: &Channels) {
    let (dim, len) = (rows.len(), 1 << rows.len().ilog2());
    hadamard(&mut rows[..len], |channel| gains[channel % MAX_HEAD_DIM]);
    if len < dim {
        hadamard(
            &mut rows[dim - len..],
            |index| if index < 2 * len - dim { 1.0 } else { gains[dim - len + index] },
        );
    }
}

/// Raises `peaks` to the magnitude of the sum of each even channel and the next.
#[inline(always)]
fn peak_of_pairs(rows: &[Eight], mut peaks: Eight) -> Eight {
    for [even, odd] in rows.as_chunks::<2>().0 {
        peaks = larger(peaks, each(|lane| even[lane] + odd[lane]));
    }
    peaks
}

/// Rounds each row so that its peak becomes [`LIMIT`]. Returns the words of four channels, and each row's sum.
#[inline(always)]
fn round(rows: &mut [Eight], peaks: Eight) -> (&[Eight], Eight) {
    let gains = each(|lane| if peaks[lane] > LIMIT * f32::MIN_POSITIVE { LIMIT / peaks[lane] } else { 0.0 });
    let (words, mut sums) = (rows.len() / 4, [0.0; 8]);
    for index in 0..words {
        let mut word = [0.0f32; 8];
        for part in 0..4 {
            let row = rows[4 * index + part];
            let rounded = each(|lane| row[lane] * gains[lane] + ROUND);
            sums = each(|lane| sums[lane] + (rounded[lane] - ROUND));
            word = each(|lane| {
                f32::from_bits(word[lane].to_bits() | (rounded[lane].to_bits() & 0xff) << (8 * part))
            });
        }
        rows[index] = word;
    }
    (&rows[..words], sums)
}
