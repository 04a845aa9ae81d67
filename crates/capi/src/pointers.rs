//! Reading the caller's pointers. Each function needs a pointer that is null or else valid for what it describes.

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;

use dit_kernels_interop::{Error, ErrorKind, Result};

use crate::status::{DitkStatus, guard};

/// No struct will grow beyond this, so a larger `struct_size` is one that was never set.
const LARGEST_STRUCT: usize = 4096;

pub(crate) fn required<T>(name: &str, value: Option<T>) -> Result<T> {
    value.ok_or_else(|| Error::value(format_args!("{name} is a null pointer")))
}

pub(crate) fn unless_zero<T: Default + PartialEq>(value: T) -> Option<T> {
    (value != T::default()).then_some(value)
}

pub(crate) unsafe fn slice<'a, T>(name: &str, start: *const T, len: usize) -> Result<&'a [T]> {
    if len == 0 {
        return Ok(&[]);
    }
    required(name, (!start.is_null()).then_some(()))?;
    if !start.is_aligned() || len > isize::MAX as usize / size_of::<T>() {
        return Err(Error::value(format_args!("{name} cannot be {len} elements at {start:p}")));
    }
    // SAFETY: the pointer and the size were checked above, and the caller vouches for the memory.
    Ok(unsafe { std::slice::from_raw_parts(start, len) })
}

/// A copy of a list, which is left out if it has neither an address nor a length.
pub(crate) unsafe fn list<T: Clone>(name: &str, start: *const T, len: usize) -> Result<Option<Vec<T>>> {
    // SAFETY: the caller's duties are the same.
    (!start.is_null() || len > 0).then(|| unsafe { slice(name, start, len) }.map(<[T]>::to_vec)).transpose()
}

pub(crate) unsafe fn string(name: &str, text: *const c_char) -> Result<Option<String>> {
    // SAFETY: it is not null, so the caller vouches that it ends with a zero.
    let text = (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_str().map(str::to_owned));
    text.transpose().map_err(|_| Error::value(format_args!("{name} is not UTF-8")))
}

/// Fills the caller's buffer, which must have exactly that size.
pub(crate) unsafe fn copy_out(bytes: &[u8], to: *mut u8, size: usize) -> Result<()> {
    if size != bytes.len() {
        return Err(Error::value(format_args!("the buffer has {size} bytes, expected {}", bytes.len())));
    }
    if size > 0 {
        let to = required("the buffer", std::ptr::NonNull::new(to))?;
        // SAFETY: the caller lends `size` bytes there, which are not ours.
        unsafe { to.as_ptr().copy_from_nonoverlapping(bytes.as_ptr(), size) };
    }
    Ok(())
}

/// A struct whose first field is the size that its caller was compiled with.
///
/// # Safety
/// That field is a `usize`, zero is a value of every field, and there is no padding at the end.
pub(crate) unsafe trait Growing: Sized {
    /// The size of its first version. State it when adding a field.
    const FIRST_SIZE: usize = size_of::<Self>();

    /// A copy, with zeros for the fields that an older caller lacks. A newer one may not use what we lack.
    unsafe fn read(name: &str, from: *const Self) -> Result<Option<Self>> {
        if from.is_null() {
            return Ok(None);
        }
        // SAFETY: every version starts with its size.
        let size = unsafe { from.cast::<usize>().read_unaligned() };
        if !(Self::FIRST_SIZE..=LARGEST_STRUCT).contains(&size) {
            let expected = format_args!("the struct's sizeof, {}", size_of::<Self>());
            return Err(Error::value(format_args!(
                "the struct_size of {name} is {size}, expected {expected}"
            )));
        }
        let known = size.min(size_of::<Self>());
        // SAFETY: the caller has `size` bytes there.
        let unknown = unsafe { std::slice::from_raw_parts(from.cast::<u8>().add(known), size - known) };
        if unknown.iter().any(|&byte| byte != 0) {
            let reason = format_args!("{name} sets a field that this version of the library does not have");
            return Err(Error::new(ErrorKind::Unsupported, reason));
        }
        let mut copy = MaybeUninit::<Self>::zeroed();
        // SAFETY: both sides have `known` bytes, and zeros are valid for the rest.
        unsafe {
            copy.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(from.cast(), known);
            Ok(Some(copy.assume_init()))
        }
    }
}

/// The body of a constructor: stores a new handle in `out`, or null on failure.
pub(crate) unsafe fn create<T>(out: *mut *mut T, make: impl FnOnce() -> Result<T>) -> DitkStatus {
    guard(|| {
        // SAFETY: the caller vouches for the place, which need not be initialised.
        let out = required("out", unsafe { out.cast::<MaybeUninit<*mut T>>().as_mut() })?;
        out.write(std::ptr::null_mut());
        out.write(Box::into_raw(Box::new(make()?)));
        Ok(())
    })
}

/// The body of a destructor, for null or a live handle from [`create`].
pub(crate) unsafe fn destroy<T>(handle: *mut T) {
    guard(|| {
        // SAFETY: `create` made it from a box, and the caller gives it up.
        drop((!handle.is_null()).then(|| unsafe { Box::from_raw(handle) }));
        Ok(())
    });
}
