//! The model, and what it is asked to draw.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use candle_core::{DType, Device, Tensor};
use clap::builder::RangedU64ValueParser;
use dit_kernels_diffusion::{Autoencoder, ClassModel, Geometry, Pixels, Runner, Seed, Transformer};

use crate::flux::{FluxArgs, FluxSubject};

const MAX_SIDE: usize = 8192;

#[derive(clap::Args)]
pub struct SubjectArgs {
    /// A FLUX.1 folder in diffusers' format, or a class model's [default: the built-in Fashion-MNIST model]
    #[arg(long, value_name = "FOLDER")]
    model: Option<PathBuf>,
    /// The classes to draw in turn, by name or number [default: all]
    #[arg(long = "class", value_name = "CLASSES", value_delimiter = ',')]
    classes: Vec<String>,
    #[command(flatten)]
    flux: FluxArgs,
    /// The number of samples [default: 20; 1 for FLUX]
    #[arg(long, value_parser = RangedU64ValueParser::<usize>::new().range(1..=4096))]
    count: Option<usize>,
    /// The height in pixels [default: the model's own]
    #[arg(long)]
    height: Option<usize>,
    /// The width in pixels [default: the model's own]
    #[arg(long)]
    width: Option<usize>,
    /// Start from the tensor `latents` of this safetensors file: [samples, channels, height, width]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["count", "height", "width"])]
    pub latents: Option<PathBuf>,
    /// Decides all noise
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Where the model runs; cuda needs a build with the feature of that name
    #[arg(long, value_enum, default_value_t = DeviceName::Auto)]
    device: DeviceName,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum DeviceName {
    Auto,
    Cpu,
    Cuda,
}

impl DeviceName {
    fn open(self) -> Result<Device> {
        match self {
            Self::Auto if !cfg!(feature = "cuda") => Ok(fall_back("this build lacks the feature `cuda`")),
            Self::Auto => Ok(Device::new_cuda(0)
                .unwrap_or_else(|error| fall_back(format_args!("the GPU cannot be opened: {error}")))),
            Self::Cpu => Ok(Device::Cpu),
            Self::Cuda if !cfg!(feature = "cuda") => {
                anyhow::bail!(
                    "--device cuda needs a build with `--features cuda`, which needs the CUDA toolkit"
                )
            }
            Self::Cuda => Device::new_cuda(0).context("cannot open the GPU"),
        }
    }
}

fn fall_back(reason: impl std::fmt::Display) -> Device {
    eprintln!("--device auto runs on the CPU, because {reason}");
    Device::Cpu
}

/// Names the tensors of a model's files that it does not use.
pub fn warn_of_unused(tensors: &[String]) {
    tensors
        .iter()
        .for_each(|tensor| crate::warn(format_args!("{tensor} is no weight of this model, and is not used")));
}

enum Model {
    Classes(Box<ClassModel>, Vec<usize>),
    Flux(Box<FluxSubject>),
}

/// The settings that suit a model.
pub struct Defaults {
    pub count: usize,
    pub steps: usize,
    pub guidance: f64,
    pub shift: Option<f64>,
}

pub struct Subject {
    model: Model,
    /// The shape of the batch of latents.
    shape: [usize; 4],
    given_start: Option<Tensor>,
    pub defaults: Defaults,
    pub device: Device,
    pub seed: Seed,
}

impl Model {
    fn open(args: &SubjectArgs, device: &Device) -> Result<Self> {
        let model = match &args.model {
            Some(folder) if !folder.join("classes.json").exists() => {
                let flux = FluxSubject::open(folder, &args.flux, device)?;
                warn_of_unused(flux.pipeline.unused_tensors());
                ensure!(args.classes.is_empty(), "--class is for a class model; FLUX takes --prompt");
                return Ok(Self::Flux(Box::new(flux)));
            }
            Some(folder) => ClassModel::open(folder, device)?,
            None => ClassModel::demo(device)?,
        };
        warn_of_unused(model.unused_tensors());
        args.flux.require_none()?;
        let names = if args.classes.is_empty() { model.classes() } else { &args.classes };
        let labels = names.iter().map(|name| label(name, model.classes())).collect::<Result<_>>()?;
        Ok(Self::Classes(Box::new(model), labels))
    }

    fn geometry(&self) -> &Geometry {
        match self {
            Self::Classes(model, _) => model.transformer().geometry(),
            Self::Flux(flux) => flux.pipeline.geometry(),
        }
    }

    /// The height and width of the latents.
    fn canvas(&self, args: &SubjectArgs) -> Result<[usize; 2]> {
        let Geometry { patch, native_grid, .. } = *self.geometry();
        let zoom = if let Self::Flux(flux) = self { flux.pipeline.pixels_per_latent() } else { 1 };
        let side = |flag, pixels: Option<usize>, native| {
            let pixels = pixels.unwrap_or(native * patch * zoom);
            let unit = patch * zoom;
            let valid = pixels.is_multiple_of(unit) && (1..=MAX_SIDE).contains(&pixels);
            ensure!(valid, "{flag} is {pixels}, expected a multiple of {unit} from {unit} to {MAX_SIDE}");
            Ok(pixels / zoom)
        };
        Ok([side("--height", args.height, native_grid[0])?, side("--width", args.width, native_grid[1])?])
    }
}

impl Subject {
    /// Checks everything that is quick to check.
    pub fn open(args: &SubjectArgs) -> Result<Self> {
        let device = args.device.open()?;
        let mut model = Model::open(args, &device)?;
        let given_start = args.latents.as_deref().map(|path| read_latents(path, &device)).transpose()?;
        let [height, width] = model.canvas(args)?;
        let channels = model.geometry().channels;
        let one_sample = [1, channels, height, width];
        let given_shape = given_start.as_ref().map_or(&one_sample[..], Tensor::dims);
        let grid = model.geometry().grid(given_shape)?;
        let defaults = match &model {
            Model::Classes(..) => Defaults { count: 20, steps: 20, guidance: 2.0, shift: None },
            Model::Flux(flux) => flux.defaults(grid),
        };
        let count = given_start.as_ref().map(|_| given_shape[0]).or(args.count).unwrap_or(defaults.count);
        let shape = [count, channels, given_shape[2], given_shape[3]];
        if let Model::Classes(_, labels) = &mut model {
            *labels = labels.iter().copied().cycle().take(count).collect();
        }
        Ok(Self { model, shape, given_start, defaults, device, seed: Seed(args.seed) })
    }

    /// Loads the weights, and encodes the negative prompt too if the run is `guided`.
    pub fn load(&mut self, guided: bool) -> Result<()> {
        if let Model::Flux(flux) = &mut self.model { flux.load(guided) } else { Ok(()) }
    }

    /// Loads the transformer again after [`Self::decode`].
    pub fn reload(&mut self) -> Result<()> {
        if let Model::Flux(flux) = &mut self.model { flux.load_transformer() } else { Ok(()) }
    }

    pub fn geometry(&self) -> &Geometry {
        self.model.geometry()
    }

    /// The rows and columns of tokens on the canvas.
    pub fn grid(&self) -> [usize; 2] {
        [self.shape[2], self.shape[3]].map(|side| side / self.geometry().patch)
    }

    /// Whether the canvas has more tokens than `sides` along either axis.
    pub fn exceeds(&self, sides: [usize; 2]) -> bool {
        self.grid().iter().zip(sides).any(|(&tokens, side)| tokens > side)
    }

    pub fn has_joint_text(&self) -> bool {
        matches!(self.model, Model::Flux(_))
    }

    /// A runner of the model. Before [`Self::load`], FLUX's can only check settings.
    pub fn runner(&self) -> Result<Runner<'_>> {
        match &self.model {
            Model::Classes(model, labels) => Ok(model.runner(labels)?),
            Model::Flux(flux) => flux.runner(),
        }
    }

    /// The autoencoder, if the model has one and it is loaded.
    pub fn autoencoder(&self) -> Option<&dyn Autoencoder> {
        if let Model::Flux(flux) = &self.model { flux.autoencoder() } else { None }
    }

    pub fn noise(&self) -> Result<Tensor> {
        self.given_start.clone().map_or_else(|| self.noise_from(self.seed, usize::MAX), Ok)
    }

    /// Noise for up to `most` of the samples.
    pub fn noise_from(&self, seed: Seed, most: usize) -> Result<Tensor> {
        let [count, channels, height, width] = self.shape;
        Ok(seed.start(&[count.min(most), channels, height, width], &self.device)?)
    }

    /// Frees FLUX's transformer first, so that it and the autoencoder's activations are never held together.
    pub fn decode(&mut self, latents: &Tensor) -> Result<Tensor> {
        if let Model::Flux(flux) = &mut self.model {
            flux.free_transformer();
        }
        Ok(self.autoencoder().unwrap_or(&Pixels).decode(latents)?)
    }

    pub fn labels(&self) -> Result<Option<Tensor>> {
        let Model::Classes(_, labels) = &self.model else { return Ok(None) };
        Ok(Some(Tensor::from_iter(labels.iter().map(|&label| label as i64), &Device::Cpu)?))
    }
}

fn read_latents(path: &Path, device: &Device) -> Result<Tensor> {
    let read = || {
        let latents = candle_core::safetensors::load(path, device)?.remove("latents");
        let latents = latents.context("it has no tensor named latents")?;
        ensure!(
            latents.elem_count() > 0 && latents.dtype().is_float(),
            "its latents are empty or not floats"
        );
        Ok(latents.to_dtype(DType::F32)?)
    };
    read().with_context(|| path.display().to_string())
}

pub fn label(name: &str, classes: &[String]) -> Result<usize> {
    let by_number = || name.parse().ok().filter(|&label| label < classes.len());
    classes.iter().position(|class| class.eq_ignore_ascii_case(name)).or_else(by_number).with_context(|| {
        format!(
            "the class is {name:?}, expected a number below {} or one of {}",
            classes.len(),
            classes.join(", ")
        )
    })
}
