//! What is trained on: made-up shapes and videos, or a set of pictures in MNIST's format.

use std::f64::consts::TAU;
use std::io::Read;
use std::path::Path;

use candle_core::{Device, Tensor};
use flate2::Crc;
use flate2::read::GzDecoder;

use super::draws::{Draws, Use};
use crate::error::{Error, Result, require};
use crate::noise::Seed;
use crate::trained::SHAPES;

const MOST_BYTES: u64 = 1 << 30;
const MOST_PIXELS: usize = 1 << 28;

/// Labelled square pictures of one channel, in −1..1.
#[derive(Clone)]
pub struct Pictures {
    side: usize,
    /// Pixels and labels. Without them, shapes are made up.
    stored: Option<(Vec<u8>, Vec<u8>)>,
}

impl Pictures {
    /// Where Debian's `dataset-fashion-mnist` puts its files.
    pub const FASHION_MNIST: &str = "/usr/share/datasets/fashion-mnist";

    /// Endless [`SHAPES`] of random place, size and brightness.
    pub fn shapes(side: usize) -> Result<Self> {
        require((4..=1024).contains(&side), "the side of the shapes", side, "4 to 1024")?;
        Ok(Self { side, stored: None })
    }

    /// The training pictures of a folder in MNIST's format, such as [`Self::FASHION_MNIST`].
    pub fn training_set(folder: impl AsRef<Path>) -> Result<Self> {
        Self::open(folder.as_ref(), "train")
    }

    /// The held-out pictures of such a folder.
    pub fn test_set(folder: impl AsRef<Path>) -> Result<Self> {
        Self::open(folder.as_ref(), "t10k")
    }

    fn open(folder: &Path, split: &str) -> Result<Self> {
        let ([count, height, width], pixels) =
            read_idx(&folder.join(format!("{split}-images-idx3-ubyte.gz")))?;
        let ([labelled], labels) = read_idx(&folder.join(format!("{split}-labels-idx1-ubyte.gz")))?;
        if count != labelled || height != width || pixels.is_empty() {
            let reason = format_args!(
                "{count} pictures of {height}×{width} and {labelled} labels, expected labelled squares"
            );
            return Err(Error::file(folder, reason));
        }
        Ok(Self { side: width, stored: Some((pixels, labels)) })
    }

    /// `[count, 1, side, side]` pictures at random, and their labels.
    pub fn sample(&self, seed: Seed, count: usize) -> Result<(Tensor, Vec<usize>)> {
        let most = MOST_PIXELS / self.side.pow(2);
        require((1..=most).contains(&count), "the number of pictures", count, format_args!("1 to {most}"))?;
        self.draw(&mut Draws::new(seed, Use::Sample, 0), count)
    }

    /// `[count, frames, side, side]` videos of the moving dot that the video models are trained on.
    pub fn moving_dots(seed: Seed, count: usize, frames: usize, side: usize) -> Result<Tensor> {
        let shape = [count, frames, side, side];
        let pixels = shape.into_iter().fold(1, usize::saturating_mul);
        let expected = format_args!("1 to {MOST_PIXELS} pixels");
        require(
            (1..=MOST_PIXELS).contains(&pixels),
            "the shape of the videos",
            format_args!("{shape:?}"),
            expected,
        )?;
        Ok(Tensor::cat(&moving_dots(&mut Draws::new(seed, Use::Sample, 0), count, frames, side)?, 1)?)
    }

    pub(super) fn draw(&self, draws: &mut Draws, count: usize) -> Result<(Tensor, Vec<usize>)> {
        let area = self.side * self.side;
        let mut pixels = Vec::new();
        let mut labels = Vec::new();
        for _ in 0..count {
            if let Some((stored, classes)) = &self.stored {
                let index = draws.below(classes.len());
                pixels
                    .extend(stored[index * area..][..area].iter().map(|&byte| f32::from(byte) / 127.5 - 1.0));
                labels.push(usize::from(classes[index]));
            } else {
                let label = draws.below(SHAPES.len());
                let radius = draws.between(0.22, 0.38);
                let centre = [(); 2].map(|()| draws.between(radius, 1.0 - radius));
                pixels.extend(
                    Shape { label, centre, radius, brightness: draws.between(0.6, 1.0) }.pixels(self.side),
                );
                labels.push(label);
            }
        }
        Ok((Tensor::from_vec(pixels, (count, 1, self.side, self.side), &Device::Cpu)?, labels))
    }

    /// Refuses pictures that a model of this sample shape and number of classes cannot learn from.
    pub(super) fn check(&self, sample: [usize; 3], classes: usize) -> Result<()> {
        let own = [1, self.side, self.side];
        require(
            own == sample,
            "the shape of the pictures",
            format_args!("{own:?}"),
            format_args!("the model's {sample:?}"),
        )?;
        let highest = self
            .stored
            .as_ref()
            .and_then(|(_, labels)| labels.iter().max())
            .map_or(SHAPES.len() - 1, |&label| label.into());
        require(
            highest < classes,
            "the highest label",
            highest,
            format_args!("less than the model's {classes} classes"),
        )
    }

    pub(super) fn checksum(&self) -> Option<String> {
        let (pixels, labels) = self.stored.as_ref()?;
        let mut crc = Crc::new();
        crc.update(pixels);
        crc.update(labels);
        Some(format!("{:08x}", crc.sum()))
    }
}

/// The sides and the bytes of a gzipped IDX file.
fn read_idx<const RANK: usize>(path: &Path) -> Result<([usize; RANK], Vec<u8>)> {
    if !path.is_file() {
        return Err(Error::file(
            path,
            "no such file; Fashion-MNIST is in Debian's package dataset-fashion-mnist",
        ));
    }
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| GzDecoder::new(file).take(MOST_BYTES).read_to_end(&mut bytes));
    read.map_err(|error| Error::file(path, error))?;
    let damaged =
        || Error::file(path, format_args!("not a whole IDX file of bytes with {RANK} axes, under 1 GiB"));
    let (header, contents) = bytes.split_at_checked(4 + 4 * RANK).ok_or_else(damaged)?;
    let sides: [usize; RANK] =
        std::array::from_fn(|axis| u32::from_be_bytes(header.as_chunks().0[axis + 1]) as usize);
    let count = sides.iter().try_fold(1usize, |count, &side| count.checked_mul(side));
    if header[..4] != [0, 0, 8, RANK as u8] || count != Some(contents.len()) {
        return Err(damaged());
    }
    Ok((sides, contents.to_vec()))
}

/// Lengths are shares of the picture's side.
struct Shape {
    label: usize,
    centre: [f64; 2],
    radius: f64,
    brightness: f64,
}

impl Shape {
    fn pixels(self, side: usize) -> impl Iterator<Item = f32> {
        (0..side * side).map(move |pixel| {
            let [down, across] = [pixel / side, pixel % side].map(|place| (place as f64 + 0.5) / side as f64);
            let y = down - self.centre[0];
            let x = (across - self.centre[1]).abs();
            let radius = self.radius;
            let outside = match SHAPES[self.label] {
                "disc" => y.hypot(x) - radius,
                "square" => y.abs().max(x) - 0.9 * radius,
                "triangle" => (y - radius).max((2.0 * x - y - radius) / 5f64.sqrt()),
                _ => (y.abs().max(x) - radius).max(y.abs().min(x) - 0.35 * radius),
            };
            let covered = (0.5 - outside * side as f64).clamp(0.0, 1.0);
            (2.0 * covered * self.brightness - 1.0) as f32
        })
    }
}

/// `frames` batches of `[count, 1, side, side]`, in which a dot moves straight by `side / (2 · frames)` a frame.
pub(super) fn moving_dots(
    draws: &mut Draws,
    count: usize,
    frames: usize,
    side: usize,
) -> Result<Vec<Tensor>> {
    let mut pixels = vec![Vec::new(); frames];
    for _ in 0..count {
        let middle = [(); 2].map(|()| draws.between(0.35, 0.65));
        let (sine, cosine) = draws.between(0.0, TAU).sin_cos();
        for (frame, pixels) in pixels.iter_mut().enumerate() {
            let travelled = (frame as f64 - (frames - 1) as f64 / 2.0) / (2 * frames) as f64;
            let centre = [middle[0] + sine * travelled, middle[1] + cosine * travelled];
            pixels.extend(Shape { label: 0, centre, radius: 0.17, brightness: 1.0 }.pixels(side));
        }
    }
    pixels
        .into_iter()
        .map(|frame| Ok(Tensor::from_vec(frame, (count, 1, side, side), &Device::Cpu)?))
        .collect()
}
