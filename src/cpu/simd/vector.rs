//! The few operations that the kernels need from an instruction set.

/// One vector register of f32. The integer operations read and write the same bits as i32.
///
/// # Safety
/// Every method needs a processor with the implementing type's instruction set. Loads and stores also need
/// `LANES` valid elements at the pointer.
pub(super) trait Vector: Copy {
    const LANES: usize;

    unsafe fn splat(value: f32) -> Self;
    unsafe fn load(from: *const f32) -> Self;
    unsafe fn store(self, to: *mut f32);
    unsafe fn add(self, other: Self) -> Self;
    unsafe fn sub(self, other: Self) -> Self;
    unsafe fn mul(self, other: Self) -> Self;
    /// `self * factor + addend`.
    unsafe fn mul_add(self, factor: Self, addend: Self) -> Self;
    /// NaN if `other` is; either operand if only `self` is.
    unsafe fn max(self, other: Self) -> Self;
    /// Anything if either is NaN.
    unsafe fn min(self, other: Self) -> Self;
    unsafe fn div(self, other: Self) -> Self;
    /// `LANES` bytes, each sign-extended to an integer.
    unsafe fn load_bytes(from: *const i8) -> Self;
    /// The nearest integer. Anything for NaN.
    unsafe fn to_integer(self) -> Self;
    unsafe fn to_float(self) -> Self;
    unsafe fn add_integer(self, other: Self) -> Self;
    unsafe fn and(self, other: Self) -> Self;
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn shift_left(self, bits: i32) -> Self;
    /// Shifts zeros in.
    unsafe fn shift_right(self, bits: i32) -> Self;
    #[inline(always)]
    unsafe fn splat_bits(bits: u32) -> Self {
        // SAFETY: the caller's duty is the same.
        unsafe { Self::splat(f32::from_bits(bits)) }
    }
    /// Hints that a cache line will be read soon. Any address will do.
    #[inline(always)]
    unsafe fn prefetch(_line: *const f32) {}
}

/// The same bits as another type of register.
///
/// # Safety
/// Both types are vector registers, in which any bits are valid.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[inline(always)]
pub(super) unsafe fn cast<A: Copy, B: Copy>(register: A) -> B {
    const { assert!(size_of::<A>() == size_of::<B>()) };
    // SAFETY: the assertion checks the sizes, and the caller the validity.
    unsafe { std::mem::transmute_copy(&register) }
}

/// Implements [`Vector`] from one expression per method.
macro_rules! vector {
    ($vector:ty, $lanes:literal, $(fn $name:ident($($argument:tt)*) $(-> $result:ty)? = $body:expr;)*) => {
        impl $crate::cpu::simd::vector::Vector for $vector {
            const LANES: usize = $lanes;
            $(
                #[inline(always)]
                #[allow(unused_unsafe)]
                unsafe fn $name($($argument)*) $(-> $result)? {
                    // SAFETY: the trait's contract puts the instruction set and the pointers on the caller.
                    unsafe { $body }
                }
            )*
        }
    };
}
pub(super) use vector;
