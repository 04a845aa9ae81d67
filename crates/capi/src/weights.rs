//! Compressed weights, and the files that hold them.

use std::ffi::{CString, c_char, c_void};

use dit_kernels::ecf8::{Compressed, Format};
use dit_kernels_interop::{Error, ErrorKind, Result, Weight, read_weight};
use dit_kernels_weights::{Checkpoint, TensorInfo};

use crate::engine::{DitkEngine, stream_for};
use crate::pointers::{copy_out, create, destroy, required, slice, string};
use crate::status::{DitkStatus, c_string, guard};
use crate::tensor::{DITK_BF16, DITK_F8_E4M3, DITK_F8_E5M2, DITK_F16, DitkTensor, needed};

/// An FP8, BF16 or F16 tensor that stays compressed in a device's memory.
pub struct DitkWeight(Weight);

/// A safetensors file or a folder of shards: ordinary, written by `ditk compress`, or published as ECF8 or DFloat11.
pub struct DitkCheckpoint {
    checkpoint: Checkpoint,
    entries: Vec<Entry>,
}

/// A tensor of a checkpoint, as it is when decoded. The checkpoint owns it, and later versions may add fields.
#[repr(C)]
pub struct DitkTensorInfo {
    /// Its name.
    pub name: *const c_char,
    /// Its type as safetensors spells it, such as "F8_E4M3".
    pub dtype: *const c_char,
    /// The number of axes. Published ECF8 and DFloat11 matrices are flat.
    pub rank: usize,
    /// The length of each axis.
    pub shape: *const usize,
    /// Its size in bytes.
    pub size: usize,
}

struct Entry {
    info: DitkTensorInfo,
    /// What `info` points to.
    _owned: ([CString; 2], Vec<usize>),
}

impl Entry {
    fn new(tensor: &TensorInfo) -> Self {
        let (texts, shape) = ([c_string(&tensor.name), c_string(&tensor.type_name())], tensor.shape.clone());
        let [name, dtype] = texts.each_ref().map(|text| text.as_ptr());
        let info =
            DitkTensorInfo { name, dtype, rank: shape.len(), shape: shape.as_ptr(), size: tensor.size() };
        Self { info, _owned: (texts, shape) }
    }
}

unsafe fn named<'a>(
    checkpoint: *const DitkCheckpoint,
    name: *const c_char,
) -> Result<(&'a Checkpoint, String)> {
    // SAFETY: the caller vouches for the handle and the string.
    let (handle, name) = unsafe { (checkpoint.as_ref(), string("the name", name)?) };
    Ok((&required("the checkpoint", handle)?.checkpoint, required("the name", name)?))
}

/// Compresses `size` bytes of FP8, BF16 or F16 values on the host, onto the engine's device.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_weight_encode(
    engine: *const DitkEngine,
    dtype: u32,
    values: *const c_void,
    size: usize,
    out: *mut *mut DitkWeight,
) -> DitkStatus {
    let format = match dtype {
        DITK_F8_E4M3 => Ok(Format::F8E4M3),
        DITK_BF16 => Ok(Format::BF16),
        DITK_F8_E5M2 => Ok(Format::F8E5M2),
        DITK_F16 => Ok(Format::F16),
        _ => Err(Error::new(
            ErrorKind::Type,
            format_args!(
                "the dtype is {dtype}, expected DITK_F8_E4M3 or DITK_BF16, or DITK_F8_E5M2 or DITK_F16"
            ),
        )),
    };
    // SAFETY: the caller vouches for the handle, the values and `out`.
    unsafe {
        create(out, || {
            let (engine, format) = (DitkEngine::get(engine)?, format?);
            let values = slice("values", values.cast::<u8>(), size)?;
            engine.upload(engine.on_host(|| Compressed::encode(format, values))?).map(DitkWeight)
        })
    }
}

/// Puts an FP8, BF16 or F16 tensor of a checkpoint on the engine's device. One stored plain is compressed first.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_weight_load(
    engine: *const DitkEngine,
    checkpoint: *const DitkCheckpoint,
    name: *const c_char,
    out: *mut *mut DitkWeight,
) -> DitkStatus {
    // SAFETY: the caller vouches for the handles, the name and `out`.
    unsafe {
        create(out, || {
            let (engine, (checkpoint, name)) = (DitkEngine::get(engine)?, named(checkpoint, name)?);
            engine.upload(engine.on_host(|| read_weight(checkpoint, &name))?).map(DitkWeight)
        })
    }
}

/// The size of the decoded tensor in bytes; 0 for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_weight_decoded_size(weight: *const DitkWeight) -> usize {
    // SAFETY: the caller vouches for the handle.
    unsafe { weight.as_ref() }.map_or(0, |weight| weight.0.decoded_size())
}

/// The bytes of device memory that it occupies; 0 for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_weight_resident_size(weight: *const DitkWeight) -> usize {
    // SAFETY: the caller vouches for the handle.
    unsafe { weight.as_ref() }.map_or(0, |weight| weight.0.resident_size())
}

/// Decodes into a contiguous tensor of the weight's type or of bytes, which it fills exactly. On a GPU this is
/// one launch.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_weight_decode(
    engine: *const DitkEngine,
    weight: *const DitkWeight,
    out: *const DitkTensor,
    stream: *mut c_void,
) -> DitkStatus {
    // SAFETY: the caller vouches for the handles, the tensor and the stream.
    guard(|| unsafe {
        let (engine, weight) = (DitkEngine::get(engine)?, required("the weight", weight.as_ref())?);
        engine.decode(&weight.0, needed("out", out)?, stream_for(engine, stream)?)
    })
}

/// Frees a weight.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_weight_free(weight: *mut DitkWeight) {
    // SAFETY: the caller gives the handle up.
    unsafe { destroy(weight) }
}

/// Reads the headers at a path, in UTF-8. A tensor's data is read and checked when it is asked for.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_checkpoint_open(
    path: *const c_char,
    out: *mut *mut DitkCheckpoint,
) -> DitkStatus {
    // SAFETY: the caller vouches for the path and `out`.
    unsafe {
        create(out, || {
            let checkpoint = Checkpoint::open(required("the path", string("the path", path)?)?)?;
            Ok(DitkCheckpoint { entries: checkpoint.tensors().map(Entry::new).collect(), checkpoint })
        })
    }
}

/// The tensors in order of their names, and NULL after the last.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_checkpoint_tensor(
    checkpoint: *const DitkCheckpoint,
    index: usize,
) -> *const DitkTensorInfo {
    // SAFETY: the caller vouches for the handle.
    let entry = unsafe { checkpoint.as_ref() }.and_then(|checkpoint| checkpoint.entries.get(index));
    entry.map_or(std::ptr::null(), |entry| &entry.info)
}

/// Copies any tensor, such as a bias or a scale, to exactly `size` bytes on the host, decoded on the engine's threads.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_checkpoint_read(
    engine: *const DitkEngine,
    checkpoint: *const DitkCheckpoint,
    name: *const c_char,
    buffer: *mut c_void,
    size: usize,
) -> DitkStatus {
    // SAFETY: the caller vouches for the handles, the name and the buffer.
    guard(|| unsafe {
        let (checkpoint, name) = named(checkpoint, name)?;
        copy_out(&DitkEngine::get(engine)?.on_host(|| checkpoint.read(&name))?, buffer.cast(), size)
    })
}

/// Frees a checkpoint. Weights that came from it stay valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ditk_checkpoint_free(checkpoint: *mut DitkCheckpoint) {
    // SAFETY: the caller gives the handle up.
    unsafe { destroy(checkpoint) }
}
