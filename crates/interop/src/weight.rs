//! A compressed tensor on a device that is chosen at run time.

#[cfg(feature = "cuda")]
use dit_kernels::Cuda;
use dit_kernels::ecf8::{self, Compressed, Format};
use dit_kernels::{Cpu, DType};
use dit_kernels_weights::Checkpoint;

use crate::error::{Error, ErrorKind, Result};
use crate::tensor::{Place, Role, Tensor};

/// What [`Engine::upload`](crate::Engine::upload) makes and [`Engine::decode`](crate::Engine::decode) takes.
#[derive(Debug)]
pub struct Weight {
    pub(crate) place: Place,
    pub(crate) resident: Resident,
}

#[derive(Debug)]
pub(crate) enum Resident {
    Cpu(Box<ecf8::Weight<Cpu>>),
    #[cfg(feature = "cuda")]
    Cuda(Box<ecf8::Weight<Cuda>>),
}

/// Evaluates `$body` with `$weight` bound to the root crate's weight, whichever device that is on.
macro_rules! with_weight {
    ($self:expr, |$weight:ident| $body:expr) => {
        match &$self.resident {
            Resident::Cpu($weight) => $body,
            #[cfg(feature = "cuda")]
            Resident::Cuda($weight) => $body,
        }
    };
}

impl Weight {
    /// Whose memory it is in.
    pub fn place(&self) -> Place {
        self.place
    }

    /// The type of the elements.
    pub fn format(&self) -> Format {
        with_weight!(self, |weight| weight.format())
    }

    /// The size of the decoded tensor in bytes.
    pub fn decoded_size(&self) -> usize {
        with_weight!(self, |weight| weight.decoded_size())
    }

    /// The bytes of device memory that it occupies.
    pub fn resident_size(&self) -> usize {
        with_weight!(self, |weight| weight.resident_size())
    }

    /// A copy on the host.
    pub fn to_compressed(&self) -> Result<Compressed> {
        Ok(with_weight!(self, |weight| weight.to_compressed())?)
    }

    /// # Safety
    /// `out` describes memory of this weight's device that nothing else accesses until the work has finished.
    pub(crate) unsafe fn decode_into(&self, out: &Tensor) -> Result<()> {
        expect_output_type(self.format(), out)?;
        // SAFETY: the caller's duties are the same.
        with_weight!(self, |weight| Ok(weight.decode_into(unsafe { out.view_mut(Role::Flat) }?)?))
    }
}

fn expect_output_type(format: Format, out: &Tensor) -> Result<()> {
    out.expect_dtype(&[format.dtype(), DType::U8][..format.size()]).map(drop)
}

/// # Safety
/// Both describe memory of `device`. Nothing else writes `indexed` or accesses `out` until the work has finished.
pub(crate) unsafe fn decode_indexed(
    device: &impl ecf8::Decoder,
    (format, decoded_size): (Format, usize),
    indexed: &Tensor,
    out: &Tensor,
) -> Result<()> {
    expect_output_type(format, out)?;
    // SAFETY: the caller's duties are the same.
    let (indexed, out) =
        unsafe { (indexed.expect_dtype(&[DType::U8])?.view(Role::Flat)?, out.view_mut(Role::Flat)?) };
    let size = out.layout().span()? * out.as_view().dtype().size();
    if size != decoded_size {
        return Err(Error::value(format_args!("the output has {size} bytes, expected {decoded_size}")));
    }
    Ok(ecf8::decode_indexed(device, format, indexed.typed()?, out)?)
}

/// The FP8, BF16 or F16 tensor `name` of a checkpoint. One that the file stores uncompressed is compressed here.
pub fn read_weight(checkpoint: &Checkpoint, name: &str) -> Result<Compressed> {
    if let Some(tensor) = checkpoint.read_compressed(name)? {
        return Ok(tensor);
    }
    let info = checkpoint.info(name)?;
    let Some(format) = info.format() else {
        let found = info.type_name();
        let reason =
            format_args!("the type of {name} is {found}, expected F8_E4M3 or BF16, or F8_E5M2 or F16");
        return Err(Error::new(ErrorKind::Type, reason));
    };
    Ok(Compressed::encode(format, &checkpoint.read(name)?)?)
}
