//! The ways in which loading or running a kernel can fail.

use std::fmt;

/// Which check failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultKind {
    /// Malformed PTX, or an instruction, modifier or register that the simulator does not know.
    Unsupported,
    /// An access outside every live allocation or variable.
    OutOfBounds,
    /// An address that is not a multiple of the access size.
    Misaligned,
    /// A load of bytes that nothing has written.
    Uninitialised,
    /// Two threads touch the same bytes, one of them writing, and nothing orders them.
    Race,
    /// An access to what a copy or a `wgmma` is using, before that was awaited.
    NotAwaited,
    /// A barrier or warp-wide instruction that some of its threads never reach, or a wait that cannot end.
    Divergence,
    /// A launch that a real GPU would refuse.
    LaunchLimit,
    /// The kernel executed `trap`.
    Trap,
    /// A block exceeded [`Settings::instruction_limit`](crate::Settings::instruction_limit).
    Timeout,
}

/// A failed check, with the instruction and the thread that failed it.
#[derive(Clone, Debug)]
pub struct Fault {
    /// Which check failed.
    pub kind: FaultKind,
    message: Box<str>,
}

pub(crate) type Result<T = ()> = std::result::Result<T, Fault>;

impl Fault {
    #[cold]
    pub(crate) fn new(kind: FaultKind, message: fmt::Arguments) -> Self {
        Self { kind, message: message.to_string().into() }
    }

    /// Appends where the fault happened.
    #[cold]
    pub(crate) fn at(self, place: fmt::Arguments) -> Self {
        Self::new(self.kind, format_args!("{}, {place}", self.message))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.message)
    }
}

impl std::error::Error for Fault {}

macro_rules! fault {
    ($kind:ident, $($message:tt)*) => {
        $crate::fault::Fault::new($crate::fault::FaultKind::$kind, format_args!($($message)*))
    };
}
pub(crate) use fault;
