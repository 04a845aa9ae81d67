//! The stand-in for `libcuda`: the entry points of the CUDA driver API that host code needs.
//!
//! Work runs at once, on the calling thread. A fault is therefore the result of the very call that
//! caused it, and it does not poison the context for other tests.

/// Defines driver entry points. Each is logged, with the stream named after `on`, and returns a status.
macro_rules! entry_points {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(on $stream:ident)? $body:block)*) => {$(
        /// # Safety
        /// Pointers must be valid, as the CUDA driver API documents for this function.
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> u32 {
            $crate::driver::call::serve(stringify!($name), None$(.or(Some($stream)))?, || {
                $body;
                Ok(())
            })
        }
    )*};
}

mod call;
mod device;
mod launch;
mod memory;
mod mutation;
mod stream;

pub(crate) use call::ThreadState;
pub use call::{Call, Recording};
pub use mutation::fingerprint;
