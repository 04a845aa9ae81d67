//! Cutting a workspace's buffers out of one block.
//!
//! The code that builds a workspace runs twice. In [`count`] its buffers get no memory, and only add up their sizes. In
//! [`carve`] each gets the next piece of a block. So no size is written down twice, and the builder must not touch its
//! buffers. Like an [`Allocator`](crate::Allocator), a pass holds for the thread, and need not be handed to each buffer.

use std::cell::Cell;

use crate::error::{Error, Result};

/// What a buffer holds at first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    Zeros,
    /// For a buffer that every call writes before it reads it, which saves clearing it for each call.
    Anything,
}

/// The bytes that a builder takes. In a block the zeros come first, so that they are cleared at once.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Extent {
    pub zeros: usize,
    unfilled: usize,
    /// Outside the block, in lists of the host's own.
    pub lists: usize,
}

impl Extent {
    pub fn in_block(&self) -> usize {
        self.zeros + self.unfilled
    }

    pub fn total(&self) -> usize {
        self.in_block() + self.lists
    }
}

#[derive(Clone, Copy)]
struct Pass {
    taken: Extent,
    /// The address and the counted extent of what is being carved.
    block: Option<(u64, Extent)>,
}

thread_local! {
    static PASS: Cell<Option<Pass>> = const { Cell::new(None) };
}

/// Where a new buffer lies.
pub(crate) enum Piece {
    /// No pass is under way, so it needs an allocation of its own.
    Own,
    /// It is being counted, and has no memory.
    Counted,
    At(u64),
}

/// Runs `build` with buffers that have no memory, and adds up their sizes.
pub(crate) fn count<R>(build: impl FnOnce() -> Result<R>) -> Result<(R, Extent)> {
    during(None, build)
}

/// Runs `build` with its buffers cut from the bytes at `address`.
///
/// # Safety
/// There are `extent.in_block()` bytes, aligned as the device's allocations are, and they outlive the result. While its
/// buffers are in use nothing else accesses them, and before that the first `extent.zeros` have been cleared.
pub(crate) unsafe fn carve<R>(address: u64, extent: Extent, build: impl FnOnce() -> Result<R>) -> Result<R> {
    during(Some((address, extent)), build).map(|(built, _)| built)
}

fn during<R>(block: Option<(u64, Extent)>, build: impl FnOnce() -> Result<R>) -> Result<(R, Extent)> {
    struct Restore(Option<Pass>);
    impl Drop for Restore {
        fn drop(&mut self) {
            PASS.set(self.0);
        }
    }
    let _restore = Restore(PASS.replace(Some(Pass { taken: Extent::default(), block })));
    let built = build()?;
    Ok((built, PASS.get().map(|pass| pass.taken).unwrap_or_default()))
}

/// The place of a buffer of `bytes`, which are a multiple of the device's alignment.
pub(crate) fn take(bytes: usize, fill: Fill) -> Result<Piece> {
    let Some(mut pass) = PASS.get() else { return Ok(Piece::Own) };
    check_room(&pass.taken, bytes)?;
    let taken = if fill == Fill::Zeros { &mut pass.taken.zeros } else { &mut pass.taken.unfilled };
    let offset = std::mem::replace(taken, *taken + bytes);
    PASS.set(Some(pass));
    let Some((address, counted)) = pass.block else { return Ok(Piece::Counted) };
    let fits = pass.taken.zeros <= counted.zeros && pass.taken.unfilled <= counted.unfilled;
    assert!(fits, "a workspace took more than was counted for it");
    let start = if fill == Fill::Zeros { 0 } else { counted.zeros };
    Ok(Piece::At(address + (start + offset) as u64))
}

/// Counts a list that stays outside the block. Returns whether it is only being counted.
pub(crate) fn count_list(bytes: usize) -> Result<bool> {
    let Some(mut pass) = PASS.get() else { return Ok(false) };
    check_room(&pass.taken, bytes)?;
    pass.taken.lists += bytes;
    PASS.set(Some(pass));
    Ok(pass.block.is_none())
}

/// Keeps a total under half of what an allocation may be, so that two can be added.
fn check_room(taken: &Extent, bytes: usize) -> Result<()> {
    match taken.total().checked_add(bytes) {
        Some(total) if total <= isize::MAX as usize / 2 => Ok(()),
        _ => Err(Error::Overflow("the workspace".into())),
    }
}
