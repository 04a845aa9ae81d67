//! Compiling a loop a second time, for the instructions that most x86-64 processors have.

/// Runs `work`, which must be marked `#[inline(always)]` like everything that it spends time in.
#[inline(always)]
pub(super) fn natively<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("movbe")
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,movbe")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        // SAFETY: these features have just been detected.
        return unsafe { with_avx2(work) };
    }
    work()
}
