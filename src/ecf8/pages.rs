//! Memory for a result that is about to be written whole.

use super::error::Result;
use crate::memory::zeroed_vec;

/// `len` zeros, in huge pages where the system has them.
pub(super) fn fresh_bytes(len: usize) -> Result<Vec<u8>> {
    let mut bytes = zeroed_vec(len)?;
    ask_for_huge_pages(&mut bytes);
    Ok(bytes)
}

/// Mapping fresh memory in small pages takes longer than coding into it.
#[cfg_attr(any(not(target_os = "linux"), miri), expect(unused_variables))]
fn ask_for_huge_pages(fresh: &mut [u8]) {
    #[cfg(all(target_os = "linux", not(miri)))]
    {
        use std::ffi::{c_int, c_void};
        unsafe extern "C" {
            fn madvise(start: *mut c_void, len: usize, advice: c_int) -> c_int;
        }
        const MADV_HUGEPAGE: c_int = 14;
        const HUGE_PAGE: usize = 2 << 20;
        let aligned = fresh.as_ptr().align_offset(HUGE_PAGE).min(fresh.len());
        let pages = fresh[aligned..].as_chunks_mut::<HUGE_PAGE>().0;
        if !pages.is_empty() {
            // SAFETY: the pages lie within `fresh`, and the advice changes no contents. A refusal does no harm.
            unsafe { madvise(pages.as_mut_ptr().cast(), size_of_val(pages), MADV_HUGEPAGE) };
        }
    }
}
