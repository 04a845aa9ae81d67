//! Tensor maps, which describe a tensor and a box of it to the copy engine. Their 128 bytes are opaque, so the
//! encoding here is the simulator's own.

use crate::fault::{Result, fault};

const MAGIC: u64 = u64::from_le_bytes(*b"ptx-sim\0");
const MOST_AXES: usize = 5;

/// A tiled tensor map. Axes go from the innermost outwards.
#[derive(Clone, Debug, PartialEq)]
pub struct TensorMap {
    /// Of the first element.
    pub address: u64,
    /// Of one element.
    pub element_bytes: u64,
    /// The tensor's elements along each axis.
    pub sizes: Vec<u64>,
    /// In bytes, for each axis but the first.
    pub strides: Vec<u64>,
    /// The box's elements along each axis.
    pub sides: Vec<u64>,
    /// 32, 64 or 128 bytes, or 0 for none.
    pub swizzle: u64,
}

/// Where the bytes that belong at a shared `address` lie, under a swizzle of `width` bytes.
pub(crate) fn swizzled(address: u64, width: u64) -> u64 {
    address ^ (address >> 7 & (width / 16).saturating_sub(1)) << 4
}

impl TensorMap {
    /// The map as a kernel parameter. Fails where `cuTensorMapEncodeTiled` would.
    pub fn encode(&self) -> std::result::Result<[u8; 128], crate::Fault> {
        let Self { address, element_bytes, sizes, strides, sides, swizzle } = self;
        let (rank, row) = (sizes.len(), sides.first().map_or(0, |side| side * element_bytes));
        let is_valid = (1..=MOST_AXES).contains(&rank)
            && (strides.len(), sides.len()) == (rank - 1, rank)
            && sizes.iter().all(|size| (1..=1 << 32).contains(size))
            && strides.iter().all(|&stride| stride % 16 == 0 && stride < 1 << 40)
            && sides.iter().all(|side| (1..=256).contains(side))
            && address % 16 == 0
            && row % 16 == 0
            && (*swizzle == 0 || [32, 64, 128].contains(swizzle) && row <= *swizzle);
        if !is_valid {
            return Err(fault!(LaunchLimit, "the driver refuses {self:?}"));
        }
        let mut words = [0; 16];
        words[..5].copy_from_slice(&[MAGIC, *address, *element_bytes, *swizzle, rank as u64]);
        for axis in 0..rank {
            words[5 + axis] = sizes[axis] << 16 | sides[axis];
        }
        words[10..9 + rank].copy_from_slice(strides);
        Ok(std::array::from_fn(|byte| (words[byte / 8] >> (byte % 8 * 8)) as u8))
    }

    pub(crate) fn decode(words: [u64; 16]) -> Result<Self> {
        let [MAGIC, address, element_bytes, swizzle, rank @ 1..=5, ..] = words else {
            return Err(fault!(Uninitialised, "this is no tensor map"));
        };
        let (axes, strides) = (&words[5..][..rank as usize], words[10..9 + rank as usize].to_vec());
        let (sizes, sides) = axes.iter().map(|axis| (axis >> 16, axis & 0xffff)).unzip();
        Ok(Self { address, element_bytes, sizes, strides, sides, swizzle })
    }
}

/// `cuTensorMapEncodeTiled`, for host code that does not go through the stand-in driver.
///
/// # Safety
/// The pointers are valid for 128 bytes, and for `rank` entries; `strides` for one fewer.
pub unsafe extern "C" fn encode_tiled(
    map: *mut [u8; 128],
    data_type: u32,
    rank: u32,
    address: u64,
    sizes: *const u64,
    strides: *const u64,
    sides: *const u32,
    steps: *const u32,
    interleave: u32,
    swizzle: u32,
    _l2_promotion: u32,
    fill: u32,
) -> u32 {
    const INVALID_VALUE: u32 = 1;
    const NOT_SUPPORTED: u32 = 801;
    /// By `CUtensorMapDataType`.
    const ELEMENT_BYTES: [u64; 13] = [1, 2, 4, 4, 8, 8, 2, 4, 8, 2, 4, 4, 4];
    let (rank, element_bytes) = (rank as usize, ELEMENT_BYTES.get(data_type as usize));
    let (1..=MOST_AXES, Some(&element_bytes), 0..=3) = (rank, element_bytes, swizzle) else {
        return INVALID_VALUE;
    };
    // SAFETY: the caller's promise. With one axis, `strides` is not read.
    let (sizes, strides, sides, steps) = unsafe {
        use std::slice::from_raw_parts as slice;
        (
            slice(sizes, rank),
            if rank > 1 { slice(strides, rank - 1) } else { &[] },
            slice(sides, rank),
            slice(steps, rank),
        )
    };
    if interleave != 0 || fill != 0 || steps.iter().any(|&step| step != 1) {
        return NOT_SUPPORTED;
    }
    let (sides, swizzle) =
        (sides.iter().map(|&side| side.into()).collect(), [0, 32, 64, 128][swizzle as usize]);
    match (TensorMap { address, element_bytes, sizes: sizes.into(), strides: strides.into(), sides, swizzle })
        .encode()
    {
        // SAFETY: the caller's promise.
        Ok(bytes) => unsafe { map.write(bytes) },
        Err(_) => return INVALID_VALUE,
    }
    0
}
