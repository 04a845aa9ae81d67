//! The parts that can be trained, and those that are built in.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, Result};

macro_rules! kinds {
    ($($(#[doc = $doc:literal])* $kind:ident = $name:literal,)*) => {
        /// What a [`Part`](super::Part) is for.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Kind {
            $($(#[doc = $doc])* $kind,)*
        }

        impl Kind {
            /// Every kind.
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            /// Its name on the command line and in files.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => $name,)*
                }
            }

            pub(super) fn built_in(self) -> &'static [u8] {
                match self {
                    $(Self::$kind => include_bytes!(concat!("../../parts/", $name, ".safetensors")),)*
                }
            }
        }
    };
}

kinds! {
    /// FuseBatch's plain model, with one sample in a pass.
    FuseBatch1 = "fusebatch-1",
    /// FuseBatch with two samples in a pass.
    FuseBatch2 = "fusebatch-2",
    /// FuseBatch with four samples in a pass.
    FuseBatch4 = "fusebatch-4",
    /// FuseBatch's rival: the plain model at half the depth.
    FuseBatchShallow = "fusebatch-shallow",
    /// An autoencoder that fuses two pictures, and a flow on its latents.
    FuseBatchLatent = "fusebatch-latent",
    /// An autoencoder, and a flow on its latents.
    Latent = "latent",
    /// A pyramidal flow of three stages.
    Pyramid = "pyramid",
    /// The rival of the pyramidal and the latent flow: one stage, on pixels.
    PyramidFlat = "pyramid-flat",
    /// A pyramidal flow that draws a video frame by frame.
    PyramidVideo = "pyramid-video",
    /// A bridge from blurred pictures to sharp ones.
    Bridge = "bridge",
    /// TokenCache's predictor and LoRA.
    TokenCache = "tokencache",
    /// FREE's drafter.
    Free = "free",
    /// TimeStep Master's experts and routers.
    TimestepLora = "timestep-lora",
    /// TimeStep Master's rival: one LoRA with as many weights as the core experts.
    PlainLora = "plain-lora",
    /// AccCtr's extractor, trained with both losses.
    AccCtr = "accctr",
    /// AccCtr's rival: an extractor trained only to extract.
    AccCtrPlain = "accctr-plain",
    /// An extractor trained only for AccCtr's step.
    AccCtrStep = "accctr-step",
    /// Efficient-vDiT's video model, its two distillations and its tile masks.
    EfficientVdit = "efficient-vdit",
}

impl Kind {
    /// Whether it serves a frozen [`ClassModel`](crate::ClassModel). The others are whole models.
    pub fn needs_model(self) -> bool {
        use Kind::*;
        matches!(self, TokenCache | Free | TimestepLora | PlainLora | AccCtr | AccCtrPlain | AccCtrStep)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Kind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.iter().copied().find(|kind| kind.name() == name);
        found.ok_or_else(|| {
            Error::invalid("the kind of part", name, format_args!("one of {}", names(Self::ALL)))
        })
    }
}

pub(super) fn names(kinds: &[Kind]) -> String {
    kinds.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(", ")
}
